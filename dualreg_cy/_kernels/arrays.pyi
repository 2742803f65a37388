from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

def move(points: NDArray[Any], transform: ArrayLike) -> NDArray[np.floating[Any]]: ...
def gram(rows: ArrayLike, weights: ArrayLike | None = None) -> NDArray[np.floating[Any]]: ...
