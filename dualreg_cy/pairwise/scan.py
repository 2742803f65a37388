"""One cloud prepared for registration. Each level is computed when first needed, and kept."""

from dataclasses import dataclass, field

import numpy as np

from ..features.downsample import downsample
from ..features.matching import describe
from ..features.surface import Surface, fit_surface
from ..features.viewpoint import View, find_view
from ..geometry import Floats, Singles, evenly, move
from .scales import Scales

MIN_SURFACE_POINTS = 12  # with fewer, there is no shape to match
PREVIEW_POINTS = 12_000  # enough for a picture


@dataclass(eq=False)
class Scan:
    points: Singles  # thinned to scales.base, relative to the cloud's centre
    scales: Scales
    origin: Floats  # of the file's coordinates
    sensor: Floats | None
    _view: View | None = None
    _surfaces: dict[float, Surface] = field(default_factory=dict)
    _descriptors: dict[tuple[float, bool], Singles] = field(default_factory=dict)

    def view(self, threads: int) -> View | None:
        self.surface(self.scales.voxel, threads)
        return self._view

    def surface(self, voxel: float, threads: int) -> Surface:
        """With normals toward the viewpoint."""
        if voxel not in self._surfaces:
            points = self.points if voxel == self.scales.base else downsample(self.points, voxel, np.zeros(3), threads)
            surface = fit_surface(points, voxel, threads)
            if voxel != self.scales.voxel:
                self.view(threads)
            elif len(surface.supported) >= MIN_SURFACE_POINTS:
                self._view = find_view(self.points, surface, self.sensor, self.origin, threads)
            self._surfaces[voxel] = surface.facing(self._view.position) if self._view else surface
        return self._surfaces[voxel]

    def joined_with(self, others: list[tuple["Scan", Floats]]) -> "Scan":
        """One cloud of this scan and others at given poses. It has no one sensor."""
        if not others:
            return self
        points = np.concatenate([self.points, *(move(scan.points, pose) for scan, pose in others)])
        return Scan(downsample(points, self.scales.base, np.zeros(3), 1), self.scales, np.full(3, np.inf), None)

    def preview(self) -> Singles:
        return self.points.take(evenly(len(self.points), PREVIEW_POINTS), axis=0)

    def has_shape(self, voxel: float, threads: int) -> bool:
        return len(self.surface(voxel, threads).supported) >= MIN_SURFACE_POINTS

    def descriptors(self, voxel: float, oriented: bool, threads: int) -> Singles:
        if (voxel, oriented) not in self._descriptors:
            self._descriptors[voxel, oriented] = describe(self.surface(voxel, threads), oriented, threads)
        return self._descriptors[voxel, oriented]


def fine_levels(source: Scan, target: Scan, threads: int, with_detail: bool = True) -> list[tuple[Surface, Surface]]:
    """The judging level, and the finest if both scans are dense enough for it."""
    scales = source.scales
    with_detail = (
        with_detail and scales.has_detail and all(scan.has_shape(scales.base, threads) for scan in (source, target))
    )
    voxels = (scales.judging, scales.base) if with_detail else (scales.judging,)
    return [(source.surface(voxel, threads), target.surface(voxel, threads)) for voxel in voxels]
