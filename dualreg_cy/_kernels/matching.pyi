from typing import Any

from numpy.typing import NDArray

from dualreg_cy.core.geometry import Ids, Singles

def nearest_descriptors(queries: Singles, targets: Singles, threads: int) -> tuple[Ids, Singles]: ...
def project(rows: Singles, basis: NDArray[Any], threads: int) -> Singles: ...
