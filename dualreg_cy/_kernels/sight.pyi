import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats, Ids, Singles

def range_bounds(points: Singles, sensor: Singles, step: float) -> NDArray[np.uint16]: ...
def count_against(
    bounds: NDArray[np.uint16],
    sensor: Singles,
    step: float,
    points: Singles,
    poses: Floats,
    margin: float,
    slope: float,
) -> Ids: ...
