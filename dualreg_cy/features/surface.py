"""A thinned cloud with normals."""

from dataclasses import dataclass, replace

import numpy as np

from .._kernels.index import PointIndex
from .._kernels.normals import fit_normals
from ..geometry import Floats, Singles, row_dots, singles

NORMAL_RADIUS_VOXELS = 2.0
NORMAL_NEIGHBOURS = 30


@dataclass(frozen=True)
class Surface:
    index: PointIndex
    normals: Singles
    variances: Singles  # of each neighbourhood, ascending; the first lies along the normal
    voxel: float

    @property
    def points(self) -> Singles:
        return self.index.points

    def __len__(self) -> int:
        return len(self.normals)

    def facing(self, viewpoint: Floats) -> "Surface":
        away = row_dots(self.normals, singles(viewpoint) - self.points) < 0
        return replace(self, normals=np.where(away[:, None], -self.normals, self.normals))


def fit_surface(points: Singles, voxel: float, threads: int) -> Surface:
    index = PointIndex(points, threads)
    normals, variances, _ = fit_normals(index, NORMAL_RADIUS_VOXELS * voxel, NORMAL_NEIGHBOURS, threads)
    return Surface(index, normals, variances, voxel)
