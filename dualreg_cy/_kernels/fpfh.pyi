from dualreg_cy.core.geometry import Singles

from .index import PointIndex

def fpfh(
    index: PointIndex,
    normals: Singles,
    radius: float,
    max_neighbours: int,
    threads: int,
    *,
    sign_free: bool = False,
    for_matching: bool = False,
) -> Singles: ...
