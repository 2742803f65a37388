"""A thinned cloud with normals."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import face_toward, fit_normals
from dualreg_cy.core.geometry import Floats, Ids, Singles, evenly, leverage, singles

NORMAL_RADIUS_VOXELS = 1.7  # the ring of cells around a point's own: wider blurs the edges that features need
WIDE_RADIUS_VOXELS = 4.0  # where points are sparse, or lie along one scan line
NORMAL_NEIGHBOURS = 20
MIN_SURFACE_POINTS = 12  # with fewer, there is no shape to match


@dataclass(frozen=True)
class Sample:
    points: Singles
    normals: Singles


@dataclass(frozen=True)
class Surface:
    index: PointIndex
    normals: Singles  # zero where the neighbours span no plane, as around a stray
    flatness: Singles  # each neighbourhood's least variance over its middle one
    supported: Ids  # the points that have a normal
    voxel: float
    _samples: dict[int, Sample] = field(default_factory=dict)
    _balanced: dict[int, Sample] = field(default_factory=dict)

    @property
    def points(self) -> Singles:
        return self.index.points

    @property
    def has_shape(self) -> bool:
        return len(self.supported) >= MIN_SURFACE_POINTS

    def flatter_than(self, flatness: float) -> Ids:
        return self.supported[self.flatness[self.supported] < flatness]

    def sample(self, most: int) -> Sample:
        """Returns up to `most` points with normals, from all over the surface."""
        if most not in self._samples:
            ids = self.supported[evenly(len(self.supported), most)]
            self._samples[most] = Sample(self.points.take(ids, axis=0), self.normals.take(ids, axis=0))
        return self._samples[most]

    def balanced_sample(self, most: int) -> Sample:
        """Returns a sample that favours rare directions of surface, since only they hold the pose along them."""
        if most not in self._balanced:
            weights = leverage(self.normals.take(self.supported, axis=0))
            chances = np.minimum(1, weights * (most / weights.sum()))
            ids = self.supported[np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0]
            self._balanced[most] = Sample(self.points.take(ids, axis=0), self.normals.take(ids, axis=0))
        return self._balanced[most]

    def facing(self, viewpoint: Floats | Singles) -> "Surface":
        """Returns the same surface with each normal turned toward the viewpoint."""
        normals = face_toward(self.points, self.normals, singles(viewpoint))
        return Surface(self.index, normals, self.flatness, self.supported, self.voxel)


def fit_surface(points: Singles, voxel: float, threads: int) -> Surface:
    index = PointIndex(points, threads)
    normals, variances = fit_normals(
        index, NORMAL_RADIUS_VOXELS * voxel, NORMAL_NEIGHBOURS, threads, WIDE_RADIUS_VOXELS * voxel
    )
    supported = np.flatnonzero((normals[:, 0] != 0) | (normals[:, 1] != 0) | (normals[:, 2] != 0))
    return Surface(index, normals, variances[:, 0] / (variances[:, 1] + np.float32(1e-30)), supported, voxel)
