from typing import Any

from numpy.typing import NDArray

def holding_of(sums: NDArray[Any], level: bool, threads: int) -> NDArray[Any]: ...
