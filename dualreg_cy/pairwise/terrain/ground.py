"""A pose of two scans, fitted on their reliefs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy.core.geometry import (
    Flags,
    Floats,
    Singles,
    evenly,
    in_plan,
    move,
    quantile,
    scale_of,
    singles,
    translation,
)
from dualreg_cy.core.threads import for_each
from dualreg_cy.features.overhead import SAMPLE, plan_cover
from dualreg_cy.features.scan import ThinnedScan
from dualreg_cy.pairwise.stretch import MIN_GROWTH, Stretch

from .overlay import ROUNDS, Overlay, Side, overlay
from .plan_search import bounds_of
from .rasters import Grid, heights_of, relief_of
from .terraces import height_step, terrace_width

FINE_CELLS = 180  # across the smaller scan
DENSE_SPACINGS = 2
SPARSER = 20
GROWTH_SIGMAS = 5
MAX_STRETCH_CELLS = 0.3  # at the overlap's RMS radius. Two sensors' ideas of a crown's edge differ by less
MARGIN_CELLS = 5  # room for the fit to move
POINTS_PER_CELL = 6  # enough for some to have reached the ground
MAX_CELLS_PER_FOOTPRINT = 12  # a grid over a long strip that runs askew, or over scattered tiles, is mostly empty
MIN_FIRM_SHARE = 0.05  # of a cloud's cells; with less, its classes were never finished
MIN_THREADED_CELLS = 10_000  # on a smaller grid, two threads mostly wait for Python's lock
SHARED_ERROR_CELLS = 0.01  # in all parts of the overlap alike, so that the jackknife cannot show it


@dataclass(frozen=True, eq=False)
class Ground:
    start: Floats
    pose: Floats
    overlay: Overlay
    target_from_cells: Floats
    overlap: float  # of the smaller scan
    has_finer_points: bool  # one of the scans does, than the grid could use
    terrace_cells: float  # the width of the level ground that the rounding of both scans' heights makes
    is_torn: bool = False  # two parts of like size each fit, at different poses
    has_holding_surfaces: bool = False  # smooth ones that agree, and hold the pose in plan

    @property
    def cell(self) -> float:
        return scale_of(self.target_from_cells)

    @cached_property
    def covariance(self) -> Floats:
        """Of a turn about `centre` and a shift, along the target's axes."""
        levers = np.repeat([self.overlay.radius, 1], 3)
        own = self.overlay.precision().covariance + np.diag((SHARED_ERROR_CELLS / levers) ** 2)
        change = np.kron(np.diag([1 / self.cell, 1]), self.target_from_cells[:3, :3])
        return change @ own @ change.T

    @property
    def stretch(self) -> Stretch:
        own = self.overlay.precision()
        least = max(MIN_GROWTH, GROWTH_SIGMAS * own.growth_sigma, MAX_STRETCH_CELLS / self.overlay.radius)
        return Stretch(own.growth, abs(own.growth) > least)

    @property
    def sigmas(self) -> Floats:
        """Of the turn in radians, and of the shift."""
        return np.sqrt(np.diag(self.covariance).reshape(2, 3).sum(axis=1))

    @property
    def centre(self) -> Floats:
        return move(self.overlay.centre, self.target_from_cells)

    @property
    def changed(self) -> Floats:
        return move(self.overlay.changed, self.target_from_cells)


class Reliefs:
    """Two scans, of which at least one is seen from above and so tells which way is up."""

    def __init__(self, source: ThinnedScan, target: ThinnedScan, level: bool, threads: int) -> None:
        self._scans, self._level, self._threads = (source, target), level, threads
        self._samples = [scan.points.take(evenly(len(scan.points), SAMPLE), axis=0) for scan in self._scans]
        self._height_step = min(height_step(scan.finest) for scan in self._scans)

    def at_height(self, pose: Floats) -> Floats:
        """A pose from plan view, raised or lowered until the scans roughly meet."""
        upright = self._upright(pose)
        ours, theirs = move(self._samples[0][::SPARSER], upright @ pose), move(self._samples[1], upright)
        nearest, distances_sq = PointIndex(singles(in_plan(theirs)), 1).nearest(singles(in_plan(ours)), np.inf, 1)
        gaps = (theirs[nearest, 2] - ours[:, 2])[distances_sq <= quantile(distances_sq, 0.5)]
        return np.linalg.solve(upright, translation([0, 0, quantile(gaps, 0.5)]) @ upright @ pose)

    def _upright(self, pose: Floats) -> Floats:
        """From the target's frame to one with z up."""
        return np.eye(4) if self._scans[1].is_overhead else np.linalg.inv(pose)

    def fitted(
        self, pose: Floats, cells_across: float, with_scale: bool = False, rounds: int = ROUNDS
    ) -> Ground | None:
        """On a grid with this many cells across the smaller scan, if the points are dense enough."""
        upright = self._upright(pose)
        poses = upright @ pose, upright
        samples = [move(sample, own) for sample, own in zip(self._samples, poses, strict=True)]
        areas = [plan_cover(sample) for sample in samples]
        finest, spacing = np.sort(np.sqrt(np.divide(areas, [len(scan.finest) for scan in self._scans])))
        (low, high), (other_low, other_high) = map(bounds_of, samples)
        low, high = np.maximum(low, other_low)[:2], np.minimum(high, other_high)[:2]
        if not (low < high).all():
            return None
        cell = max(spacing, np.sqrt(max(min(areas), np.prod(high - low) / MAX_CELLS_PER_FOOTPRINT)) / cells_across)
        grid = Grid.over(low - MARGIN_CELLS * cell, high + MARGIN_CELLS * cell, float(cell))
        onto_grid = [grid.cells_from_frame @ own for own in poses]

        threads = self._threads if np.prod(grid.shape) >= MIN_THREADED_CELLS else 1

        def surface(side: int, points: Singles) -> tuple[Floats, Flags]:
            return heights_of(_on_grid(points, onto_grid[side], grid, areas[side]), grid.shape)

        surfaces = for_each(lambda side: surface(side, self._scans[side].finest), (0, 1), threads)
        # Both patterns end at the same edge, or the trend near it would differ.
        shared = binary_dilation(surfaces[0][1] & surfaces[1][1])

        def side_of(side: int) -> Side:
            ground, has_ground = heights, known = surfaces[side]
            if (firm_points := self._scans[side].firm_points) is not None:
                firm = surface(side, firm_points)
                ground, has_ground = firm if firm[1].sum() > MIN_FIRM_SHARE * known.sum() else (heights, known)
            return Side(relief_of(heights, known & shared), ground[0], has_ground)

        sides = for_each(side_of, (0, 1), threads)
        if not (found := overlay(sides[0], sides[1], self._level, with_scale, rounds)):
            return None
        back, overlap = np.linalg.inv(onto_grid[1]), min(1.0, found.cells * grid.cell**2 / min(areas))
        step, (heights, known) = self._height_step / grid.cell, surfaces[1]
        terrace = terrace_width(step, heights[0], known & shared) if step else 0.0
        has_finer_points = bool(cell > DENSE_SPACINGS * finest)
        return Ground(pose, back @ found.motion @ onto_grid[0], found, back, overlap, has_finer_points, terrace)


def _on_grid(points: Singles, cells_from_scan: Floats, grid: Grid, area: float) -> Floats:
    points = points.take(evenly(len(points), int(POINTS_PER_CELL * area / grid.cell**2) + 1), axis=0)
    if area > np.prod(grid.shape) * grid.cell**2:  # most of a map lies elsewhere
        for axis, side in enumerate(grid.shape):
            x, y, z, shift = cells_from_scan[axis].tolist()
            places = points[:, 0] * x + points[:, 1] * y + points[:, 2] * z
            points = points.compress((places > -shift - 1) & (places < side - shift), axis=0)
    return move(points, cells_from_scan)
