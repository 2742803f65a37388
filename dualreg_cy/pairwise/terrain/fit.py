"""Fits the pose of two scans on their reliefs, which are grids of their heights in plan view."""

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
from dualreg_cy.pairwise.refine.scale import MIN_GROWTH, ScaleMisfit

from .overlay import ROUNDS, Overlay, Side, overlay
from .plan_search import bounds_of
from .rasters import Grid, heights_of, relief_of
from .terraces import height_step, terrace_width

# A grid has this many cells across the smaller scan.
ROUGH_CELLS = 24  # for a pose that may be a voxel or two off
SCORING_CELLS = (56, 120)  # the second only if the first leaves doubt
FINE_CELLS = 180
# So a lead of 3 takes a third more significance than the next pose has, or a little less if the heights agree better.
SUPPORT_PER_SIGNIFICANCE, SUPPORT_PER_EXPLAINED, MAX_EXPLAINED = 10.0, 1.5, 10.0
CHANCE_SIGNIFICANCE = 4.5  # the best place between unrelated sites has about this
DENSE_SPACINGS = 2  # a cell that is wider than this many point spacings loses detail
HEIGHT_STRIDE = 20  # one sample point in this many is enough for a rough height
GROWTH_SIGMAS = 5
MIN_MISFIT_CELLS = 0.3  # at the overlap's RMS radius. Two sensors' ideas of a crown's edge differ by less
MARGIN_CELLS = 5  # room for the fit to move
POINTS_PER_CELL = 6  # enough for some to have reached the ground
MAX_CELLS_PER_FOOTPRINT = 12  # a grid over a long strip that runs askew, or over scattered tiles, is mostly empty
MIN_FIRM_SHARE = 0.05  # of a cloud's cells; with less, its classes were never finished
MIN_THREADED_CELLS = 10_000  # on a smaller grid, two threads mostly wait for Python's lock
SHARED_ERROR_CELLS = 0.01  # in all parts of the overlap alike, so that the jackknife cannot show it


@dataclass(frozen=True, eq=False)
class TerrainFit:
    start: Floats  # the pose before this fit
    pose: Floats
    overlay: Overlay
    target_from_cells: Floats
    overlap: float  # of the smaller scan
    has_finer_points: bool  # one of the scans is denser than the grid could use
    terrace_cells: float  # the width of the level ground that the rounding of both scans' heights makes
    is_torn: bool = False  # two parts of like size each fit, at different poses
    has_holding_surfaces: bool = False  # smooth surfaces agree, and hold the pose in plan

    @property
    def cell(self) -> float:
        return scale_of(self.target_from_cells)

    @property
    def noise(self) -> float:
        return self.overlay.noise * self.cell

    @cached_property
    def support(self) -> float:
        """The log-odds of the pose, from how well the reliefs' patterns and heights agree."""
        pattern = SUPPORT_PER_SIGNIFICANCE * np.log(max(self.overlay.significance, 1) / CHANCE_SIGNIFICANCE)
        return float(pattern + SUPPORT_PER_EXPLAINED * np.log(np.clip(self.overlay.explained, 1, MAX_EXPLAINED)))

    @cached_property
    def covariance(self) -> Floats:
        """The 6×6 covariance of a turn about `centre` and a shift, along the target's axes."""
        levers = np.repeat([self.overlay.radius, 1], 3)
        own = self.overlay.precision().covariance + np.diag((SHARED_ERROR_CELLS / levers) ** 2)
        change = np.kron(np.diag([1 / self.cell, 1]), self.target_from_cells[:3, :3])
        return change @ own @ change.T

    @property
    def scale_misfit(self) -> ScaleMisfit:
        own = self.overlay.precision()
        least = max(MIN_GROWTH, GROWTH_SIGMAS * own.growth_sigma, MIN_MISFIT_CELLS / self.overlay.radius)
        return ScaleMisfit(own.growth, abs(own.growth) > least)

    @property
    def sigmas(self) -> Floats:
        """The standard deviations of the whole turn, in radians, and of the whole shift."""
        return np.sqrt(np.diag(self.covariance).reshape(2, 3).sum(axis=1))

    @property
    def centre(self) -> Floats:
        return move(self.overlay.centre, self.target_from_cells)

    @property
    def changed(self) -> Floats:
        return move(self.overlay.changed, self.target_from_cells)


class ReliefFitter:
    """Fits poses between two scans, of which at least one is seen from above and so tells which way is up."""

    def __init__(self, source: ThinnedScan, target: ThinnedScan, level: bool, threads: int) -> None:
        self._scans, self._level, self._threads = (source, target), level, threads
        self._samples = [scan.points.take(evenly(len(scan.points), SAMPLE), axis=0) for scan in self._scans]
        self._height_step = min(height_step(scan.finest) for scan in self._scans)

    def at_height(self, pose: Floats) -> Floats:
        """Raises or lowers a pose from plan view until the scans roughly meet."""
        upright = self._upright(pose)
        ours, theirs = move(self._samples[0][::HEIGHT_STRIDE], upright @ pose), move(self._samples[1], upright)
        nearest, distances_sq = PointIndex(singles(in_plan(theirs)), 1).nearest(singles(in_plan(ours)), np.inf, 1)
        gaps = (theirs[nearest, 2] - ours[:, 2])[distances_sq <= quantile(distances_sq, 0.5)]
        return np.linalg.solve(upright, translation([0, 0, quantile(gaps, 0.5)]) @ upright @ pose)

    def _upright(self, pose: Floats) -> Floats:
        """Returns the matrix from the target's frame to one with z up."""
        return np.eye(4) if self._scans[1].is_overhead else np.linalg.inv(pose)

    def fit(
        self, pose: Floats, cells_across: float, with_scale: bool = False, rounds: int = ROUNDS
    ) -> TerrainFit | None:
        """Refines a pose on a grid of up to `cells_across` across the smaller scan. Returns None without overlap."""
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
        return TerrainFit(pose, back @ found.motion @ onto_grid[0], found, back, overlap, has_finer_points, terrace)


def _on_grid(points: Singles, cells_from_scan: Floats, grid: Grid, area: float) -> Floats:
    """Returns a few points for each cell of the grid, in its coordinates."""
    points = points.take(evenly(len(points), int(POINTS_PER_CELL * area / grid.cell**2) + 1), axis=0)
    if area > np.prod(grid.shape) * grid.cell**2:  # most of a map lies elsewhere
        for axis, side in enumerate(grid.shape):
            x, y, z, shift = cells_from_scan[axis].tolist()
            places = points[:, 0] * x + points[:, 1] * y + points[:, 2] * z
            points = points.compress((places > -shift - 1) & (places < side - shift), axis=0)
    return move(points, cells_from_scan)
