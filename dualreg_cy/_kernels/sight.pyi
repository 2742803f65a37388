import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Flags, Floats, Ids, Singles

def range_bounds(points: Singles, sensor: Singles, step: float) -> NDArray[np.uint16]: ...
def count_against(
    bounds: NDArray[np.uint16],
    sensor: Singles,
    step: float,
    points: Singles,
    poses: Floats,
    margin: float,
    slope: float,
    threads: int = 1,
) -> Ids: ...
def in_front_of(
    bounds: NDArray[np.uint16], sensor: Singles, step: float, points: Singles, pose: Floats, margin: float, slope: float
) -> Flags: ...
