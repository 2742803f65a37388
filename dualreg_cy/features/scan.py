"""One cloud prepared for registration. Each level is computed when first needed, and kept."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy.core.geometry import Floats, Singles, evenly, move

from .downsample import downsample
from .matching import describe
from .scales import Scales
from .surface import Surface, fit_surface
from .viewpoint import View, find_view

MIN_SURFACE_POINTS = 12  # with fewer, there is no shape to match
PREVIEW_POINTS = 12_000  # enough for a picture


@dataclass(eq=False)
class Scan:
    points: Singles  # thinned to scales.base, relative to the cloud's centre
    scales: Scales
    origin: Floats  # of the file's coordinates
    sensor: Floats | None
    fine_points: Singles | None = None  # thinned less than `points`, if the cloud is dense enough
    _detail: PointIndex | None = None
    _view: View | None = None
    _surfaces: dict[float, Surface] = field(default_factory=dict)
    _descriptors: dict[tuple[float, bool], Singles] = field(default_factory=dict)

    def view(self, threads: int) -> View | None:
        self.surface(self.scales.voxel, threads)
        return self._view

    def surface(self, voxel: float, threads: int) -> Surface:
        """With normals toward the viewpoint."""
        if voxel not in self._surfaces:
            surface = fit_surface(downsample(self.points, voxel, np.zeros(3), threads), voxel, threads)
            if voxel != self.scales.voxel:
                self.view(threads)
            elif len(surface.supported) >= MIN_SURFACE_POINTS:
                self._view = find_view(self.points, surface, self.sensor, self.origin, threads)
            self._surfaces[voxel] = surface.facing(self._view.position) if self._view else surface
        return self._surfaces[voxel]

    def detail(self, threads: int) -> PointIndex:
        """The finest points that are kept."""
        if self._detail is None:
            self._detail = PointIndex(self.points if self.fine_points is None else self.fine_points, threads)
        return self._detail

    def scaled(self, factor: float) -> "Scan":
        fine = None if self.fine_points is None else self.fine_points * np.float32(factor)
        sensor = None if self.sensor is None else self.sensor * factor
        return Scan(self.points * np.float32(factor), self.scales, self.origin * factor, sensor, fine)

    def joined_with(self, others: list[tuple["Scan", Floats]]) -> "Scan":
        """One cloud of this scan and others at given poses. It has no one sensor."""
        if not others:
            return self
        points = np.concatenate([self.points, *(move(scan.points, pose) for scan, pose in others)])
        return Scan(downsample(points, self.scales.base, np.zeros(3), 1), self.scales, np.full(3, np.inf), None)

    def preview(self) -> Singles:
        return self.points.take(evenly(len(self.points), PREVIEW_POINTS), axis=0)

    def can_be_judged(self, threads: int) -> bool:
        return all(self.has_shape(voxel, threads) for voxel in (self.scales.voxel, self.scales.judging))

    def has_shape(self, voxel: float, threads: int) -> bool:
        return len(self.surface(voxel, threads).supported) >= MIN_SURFACE_POINTS

    def descriptors(self, voxel: float, oriented: bool, threads: int) -> Singles:
        if (voxel, oriented) not in self._descriptors:
            self._descriptors[voxel, oriented] = describe(self.surface(voxel, threads), oriented, threads)
        return self._descriptors[voxel, oriented]
