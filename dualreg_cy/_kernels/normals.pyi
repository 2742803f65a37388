from dualreg_cy.core.geometry import Singles

from .index import PointIndex

def fit_normals(
    index: PointIndex, radius: float, max_neighbours: int, threads: int, wide_radius: float = 0
) -> tuple[Singles, Singles]: ...
def face_toward(points: Singles, normals: Singles, viewpoint: Singles) -> Singles: ...
