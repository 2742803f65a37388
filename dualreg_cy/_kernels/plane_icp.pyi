from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats, Singles

from .index import PointIndex

class Alignment:
    def __init__(
        self,
        points: Singles,
        normals: Singles,
        target: PointIndex,
        target_normals: Singles,
        poses: Floats,
        threads: int,
        *,
        min_cos: float,
        oriented: bool = False,
    ) -> None: ...
    @property
    def poses(self) -> Floats: ...
    def refine(self, *, reach: float, scale: float, max_rounds: int, tolerance: float, level: bool) -> None: ...
    def settle(self, *, reach: float, scale: float, max_rounds: int, tolerance: float, level: bool) -> float: ...
    def measure(self, *, reach: float, scale: float) -> NDArray[Any]: ...

SUMS_DTYPE: np.dtype[Any]
