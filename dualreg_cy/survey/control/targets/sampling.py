"""Cuts a scan of any size down to the points that may belong to targets. Points are rows of x, y, z and intensity."""

from collections.abc import Iterable

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy._kernels.voxels import cell_numbers
from dualreg_cy.core.geometry import Flags, Floats, Ids, evenly, lengths, row_dots

from .target import REACH_M

SAMPLE_VOXEL_M = 0.02  # leaves a dozen points on the smallest sphere
MAX_SAMPLE_POINTS = 3_000_000  # 100 MB; a larger scan gets a coarser sample
CELL_M = 0.4  # wide enough for most of a target to fall into one cell of one of two staggered grids
MIN_CELL_POINTS = 7
CURVED_NOISES = 2.0  # a cell that is thicker than this holds more than one plane
MIN_CONTRAST = 0.3  # intensity's deviation over its mean; black and white in equal parts give nearly 1
MIN_FACING_COS = 0.5  # range noise shows only on surfaces that face the scanner
MIN_NOISE_M = 3e-4  # exact or smoothed data must not claim more
NOISE_CELLS = 2000
NOISE_QUANTILE = 0.3  # of the cells' thickness: above it lie edges and foliage
MAX_POINTS_NEAR = 20_000  # of one candidate; more would not improve a centre that is good to 0.1 mm
_TABLE_SIDE = 1024


def one_per_voxel(points: Floats, voxel: float) -> Ids:
    """Picks one real point of each voxel, because a voxel's mean lies inside a sphere and is grey on a checkerboard."""
    cells = cell_numbers(np.ascontiguousarray(points[:, :3]), voxel)
    chosen = np.empty(cells.max(initial=0) + 1, np.intp)
    chosen[cells] = np.arange(len(cells))
    return chosen[1:]


def sample_of(chunks: Iterable[Floats]) -> Floats:
    """Thins a scan to one real point a voxel as it is read. The voxel grows if the sample gets too large."""
    parts: list[Floats] = [np.empty((0, 4))]
    voxel = SAMPLE_VOXEL_M
    for chunk in chunks:
        parts.append(chunk.take(one_per_voxel(chunk, voxel), axis=0))
        while sum(map(len, parts)) > MAX_SAMPLE_POINTS:
            joined, voxel = np.concatenate(parts), voxel * 2**0.25
            parts = [joined.take(one_per_voxel(joined, voxel), axis=0)]
    return np.concatenate(parts)


def curved_and_mottled(sample: Floats, scanner: Floats) -> tuple[Flags, Flags, float]:
    """Flags the points where the surface is not flat and those where it is black and white, and estimates the noise."""
    curved, mottled, noise = np.zeros(len(sample), bool), np.zeros(len(sample), bool), 0.0
    columns, points = np.ascontiguousarray(sample.T), np.ascontiguousarray(sample[:, :3])
    products = {(a, b): columns[a] * columns[b] for a in range(4) for b in range(a + 1) if a < 3 or b == 3}
    for offset in (0, CELL_M / 2):
        cells = cell_numbers(points + offset, CELL_M).astype(np.intp)
        counts = np.bincount(cells)
        full = np.flatnonzero(counts >= MIN_CELL_POINTS)
        means = np.array([np.bincount(cells, column)[full] for column in columns]) / counts[full]
        scatter = np.zeros((len(full), 4, 4))
        for (a, b), product in products.items():
            scatter[:, a, b] = scatter[:, b, a] = np.bincount(cells, product)[full] / counts[full] - means[a] * means[b]
        scatter *= (counts[full] / (counts[full] - 3))[:, None, None]
        noise = noise or _range_noise(scatter[:, :3, :3], means[:3].T - scanner)
        flags = np.zeros((2, len(counts)), bool)
        # All three spreads exceed the noise where the matrix, less the noise, is still positive definite.
        excess = scatter[:, :3, :3] - (CURVED_NOISES * noise) ** 2 * np.eye(3)
        minor = excess[:, 0, 0] * excess[:, 1, 1] - excess[:, 0, 1] ** 2
        flags[0, full] = (excess[:, 0, 0] > 0) & (minor > 0) & (np.linalg.det(excess) > 0)
        flags[1, full] = scatter[:, 3, 3] > (MIN_CONTRAST * means[3]) ** 2
        curved |= flags[0, cells]
        mottled |= flags[1, cells]
    return curved, mottled, noise


def _range_noise(scatter: Floats, rays: Floats) -> float:
    """Estimates the range noise from the thickness of the flat cells that face the scanner."""
    some = evenly(len(rays), NOISE_CELLS * 4)
    spreads, axes = np.linalg.eigh(scatter[some])
    facing = np.abs(row_dots(axes[:, :, 0], rays[some])) / np.maximum(lengths(rays[some]), CELL_M)
    usable = (facing > MIN_FACING_COS) & (spreads[:, 1] > (CELL_M / 10) ** 2)
    thickness = np.sqrt(np.abs(spreads[usable, 0])) / facing[usable]
    return max(MIN_NOISE_M, float(np.quantile(thickness, NOISE_QUANTILE)) if len(thickness) else 0)


def points_near(chunks: Iterable[Floats], centres: Floats) -> list[Floats]:
    """Collects all of the scan's points within reach of each centre."""
    table = np.zeros(_TABLE_SIDE**2, bool)  # of plan cells, wrapped around: a cheap first cut
    for shift in np.ndindex(3, 3):
        table[_slots(centres[:, :2] + REACH_M * (np.array(shift) - 1))] = True
    found: list[Floats] = [np.empty((0, 4))] * len(centres)
    for chunk in chunks:
        close = chunk.compress(table[_slots(chunk)], axis=0)
        tree = KDTree(close[:, :3], balanced_tree=False, compact_nodes=False)
        for number, rows in enumerate(tree.query_ball_point(centres, REACH_M, return_sorted=True)):
            if rows:
                joined = np.concatenate([found[number], close[rows]])
                found[number] = joined[evenly(len(joined), MAX_POINTS_NEAR)]
    return found


def _slots(points: Floats) -> Ids:
    """Returns each point's cell in a table of plan cells that wraps around."""
    x, y = (np.floor(points[:, axis] / REACH_M).astype(np.intp) & (_TABLE_SIDE - 1) for axis in range(2))
    return x * _TABLE_SIDE + y


def neighbourhoods(points: Floats, seed_voxel: float, count: int, radius: float, least: int) -> tuple[Floats, ...]:
    """Returns seeds all over the points, the offsets of each one's neighbours, and 1 or 0 for which of those exist."""
    seeds = points[one_per_voxel(points, seed_voxel)]
    distances, rows = KDTree(points[:, :3], balanced_tree=False).query(seeds[:, :3], count, distance_upper_bound=radius)
    enough = np.isfinite(distances[:, least - 1])
    present = np.isfinite(distances[enough])
    offsets = (points.take(rows[enough], axis=0, mode="clip") - seeds[enough, None]) * present[..., None]
    return seeds[enough, :3], offsets, present.astype(float)


def best_apart(centres: Floats, merits: Floats, apart: float, most: int) -> Floats:
    """Returns the best centres, without any that lies near a better one."""
    left, kept = centres[np.argsort(-merits, kind="stable")], list[Floats]()
    while len(left) and len(kept) < most:
        kept.append(left[0])
        left = left[lengths(left - left[0]) > apart]
    return np.reshape(kept, (-1, 3))
