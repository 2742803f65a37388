"""A thinned cloud with normals."""

from dataclasses import dataclass

import numpy as np

from .._kernels.index import PointIndex
from .._kernels.normals import fit_normals
from ..geometry import Floats, Ids, Singles, evenly, row_dots, singles

NORMAL_RADIUS_VOXELS = 1.7  # the ring of cells around a point's own: wider blurs the edges that features need
WIDE_RADIUS_VOXELS = 4.0  # where points are sparse, or lie along one scan line
NORMAL_NEIGHBOURS = 20


@dataclass(frozen=True)
class Surface:
    index: PointIndex
    normals: Singles  # zero where the neighbours span no plane, as around a stray
    supported: Ids  # the points that have a normal
    voxel: float

    @property
    def points(self) -> Singles:
        return self.index.points

    def sample(self, most: int) -> tuple[Singles, Singles]:
        """Supported points from all over the surface, and their normals."""
        ids = self.supported[evenly(len(self.supported), most)]
        return self.points.take(ids, axis=0), self.normals.take(ids, axis=0)

    def facing(self, viewpoint: Floats) -> "Surface":
        signs = np.copysign(np.float32(1), row_dots(self.normals, singles(viewpoint) - self.points))
        return Surface(self.index, self.normals * signs[:, None], self.supported, self.voxel)


def fit_surface(points: Singles, voxel: float, threads: int) -> Surface:
    index = PointIndex(points, threads)
    normals, _ = fit_normals(
        index, NORMAL_RADIUS_VOXELS * voxel, NORMAL_NEIGHBOURS, threads, WIDE_RADIUS_VOXELS * voxel
    )
    return Surface(index, normals, np.flatnonzero(row_dots(normals, normals)), voxel)
