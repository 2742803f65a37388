from dualreg_cy.core.geometry import Floats, Singles

from .index import PointIndex

def fit_patches(
    source: PointIndex, target: PointIndex, pose: Floats, probes: Singles, reach: float, threads: int
) -> Floats: ...
