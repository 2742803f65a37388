"""One cloud after each of the stages downsample, normals and features, in its centred working frame."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy.core.geometry import Floats, Singles, evenly, lengths, move

from .carrier import carried_range
from .downsample import downsample
from .matching import describe
from .scales import Scales
from .surface import Surface, fit_surface
from .view import View, view_of
from .viewpoint import far_above, find_viewpoint, is_from_tripod

PREVIEW_POINTS = 12_000  # enough for a picture


@dataclass(frozen=True, eq=False)
class ThinnedScan:
    points: Singles  # thinned to scales.base
    counts: Singles  # of the returns that each of them stands for
    scales: Scales
    origin: Floats  # of the file's coordinates
    sensor: Floats | None
    fine_points: Singles | None  # thinned less than `points`, if the cloud is dense enough
    is_overhead: bool  # it is ground seen from above, with z up
    firm_points: Singles | None  # the points classed as ground or structures, if the file has classes

    @property
    def finest(self) -> Singles:
        return self.points if self.fine_points is None else self.fine_points

    def scaled(self, factor: float) -> "ThinnedScan":
        sizes = {name: getattr(self, name) for name in ("points", "origin", "sensor", "fine_points", "firm_points")}
        scaled = {name: value * factor for name, value in sizes.items() if value is not None}
        return ThinnedScan(**_values(self, ThinnedScan) | scaled)

    def beyond(self, distance: float, place: Singles) -> "ThinnedScan":
        is_far, fine = lengths(self.points - place) > distance, self.fine_points
        fine = None if fine is None else fine[lengths(fine - place) > distance]
        return replace(self, points=self.points[is_far], counts=self.counts[is_far], fine_points=fine)

    def centroid(self) -> Floats:
        return np.array([values.mean(dtype=np.float64) for values in self.points.T])

    def preview(self) -> Singles:
        return self.points.take(evenly(len(self.points), PREVIEW_POINTS), axis=0)


@dataclass(frozen=True, eq=False)
class OrientedScan(ThinnedScan):
    view: View | None  # None if the scan shows no surfaces
    coarse: Surface  # at scales.voxel, with normals toward the view
    scoring: Surface  # the same, at scales.scoring
    detail: PointIndex  # of the finest points that are kept

    @property
    def can_be_scored(self) -> bool:
        return self.coarse.has_shape and self.scoring.has_shape

    @property
    def has_evident_view(self) -> bool:
        """The scanner's position is known, and not guessed."""
        return self.view is not None and self.view.is_evident


@dataclass(frozen=True)
class Features:
    surface: Surface
    descriptors: Singles  # a row for each supported point of the surface
    oriented: bool  # whether the normals' signs were used


@dataclass(frozen=True, eq=False)
class Scan(OrientedScan):
    features: Features | None  # at scales.voxel, for a pair's first try
    _further: dict[tuple[float, bool], Features | None] = field(default_factory=dict)

    def features_at(self, voxel: float, oriented: bool, threads: int) -> Features | None:
        """Returns the descriptors at any voxel. They are cached, since a survey tries each scan with many others."""
        if self.features and (voxel, oriented) == (self.scales.voxel, self.features.oriented):
            return self.features
        if (voxel, oriented) not in self._further:
            is_first = voxel == self.scales.voxel
            surface = self.coarse if is_first else _facing(_surface_of(self, voxel, threads), self.view)
            self._further[voxel, oriented] = _features_of(surface, oriented, threads)
        return self._further[voxel, oriented]


def is_terrain(source: ThinnedScan, target: ThinnedScan) -> bool:
    return source.is_overhead or target.is_overhead


def with_normals(scan: ThinnedScan, threads: int) -> OrientedScan:
    """Fits the scan's surfaces, finds where its scanner stood, drops its carrier, and turns the normals."""
    (coarse, scoring), viewpoint = _surfaces_of(scan, threads), None
    if coarse.has_shape:
        if scan.is_overhead and is_from_tripod(scan.points, coarse, scan.origin):
            scan = replace(scan, is_overhead=False)
        viewpoint = (
            far_above(coarse)
            if scan.is_overhead
            else find_viewpoint(scan.points, scan.counts, coarse, scoring, scan.sensor, scan.origin, threads)
        )
        if viewpoint.is_evident and (carried := carried_range(scan.points, viewpoint.position)):
            scan = scan.beyond(carried, viewpoint.position)
            coarse, scoring = _surfaces_of(scan, threads)
    detail = PointIndex(scan.finest, threads)
    view = viewpoint and view_of(scan.points, scan.scales.base, detail, viewpoint, threads)
    return OrientedScan(
        **_values(scan, ThinnedScan),
        view=view,
        coarse=_facing(coarse, view),
        scoring=_facing(scoring, view),
        detail=detail,
    )


def with_features(scan: OrientedScan, threads: int, oriented: bool = True) -> Scan:
    """Adds FPFH descriptors. They use the normals' signs only if `oriented` and the scanner's position is evident."""
    features = _features_of(scan.coarse, oriented and scan.has_evident_view, threads)
    return Scan(**_values(scan, OrientedScan), features=features)


def joined(scan: Scan, others: list[tuple[Scan, Floats]], threads: int) -> Scan:
    """Merges a scan with others at given poses in its frame, into one prepared scan with no known sensor."""
    if not others:
        return scan
    points = np.concatenate([scan.points, *(move(other.points, pose) for other, pose in others)])
    points = downsample(points, scan.scales.base, np.zeros(3))
    counts, nowhere = np.ones(len(points), np.float32), np.full(3, np.inf)
    whole = ThinnedScan(points, counts, scan.scales, nowhere, None, None, scan.is_overhead, None)
    return with_features(with_normals(whole, threads), threads)


def _values(scan: ThinnedScan, kind: type[ThinnedScan]) -> dict[str, Any]:
    return {entry.name: getattr(scan, entry.name) for entry in fields(kind)}


def _surfaces_of(scan: ThinnedScan, threads: int) -> tuple[Surface, Surface]:
    return _surface_of(scan, scan.scales.voxel, threads), _surface_of(scan, scan.scales.scoring, threads)


def _surface_of(scan: ThinnedScan, voxel: float, threads: int) -> Surface:
    return fit_surface(downsample(scan.points, voxel, np.zeros(3)), voxel, threads)


def _facing(surface: Surface, view: View | None) -> Surface:
    return surface.facing(view.position) if view else surface


def _features_of(surface: Surface, oriented: bool, threads: int) -> Features | None:
    return Features(surface, describe(surface, oriented, threads), oriented) if surface.has_shape else None
