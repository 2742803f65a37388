"""Whether a cloud is ground seen from above, as from an aircraft or a drone."""

import numpy as np

from dualreg_cy._kernels.voxels import cell_numbers
from dualreg_cy.core.geometry import Floats, evenly, in_plan, move, quantile, translation

from .headroom import column_extents

SAMPLE = 6000
CELLS_ACROSS = 20  # the bulk's width
MIN_WIDTH = 20.0  # in the file's unit. A depth camera that faces a wall also gives one height for each place
# A depth camera's cloud in millimetres passes that width. It is known by lying a few widths along z from the origin.
MIN_CAMERA_WIDTH, CAMERA_HALF_WIDTHS, MAX_CAMERA_SLANT = 300.0, (0.5, 8.0), 0.8
MAX_HEIGHT_PER_WIDTH = 0.45
MIN_INNER_SHARE = 0.5  # of the filled cells have four filled neighbours. A tripod's scan is full of shadows
MAX_UNEVENNESS = 6.0  # of full cells over thin ones. Forest and overlapping strips give 4, and a tripod hundreds
# Of a column's points, this share lies in its top twentieth: up to 0.12 in a canopy, and over 0.2 under a ceiling.
TOP_LAYER, MAX_CANOPY_TOP_SHARE = 0.05, 0.16
COLUMN_POINTS = 24
SPACING_CELL_POINTS = 12  # a cell that holds this many is seldom empty by chance


def is_overhead(points: Floats, centre: Floats, half_width: float, headroom: float) -> bool:
    """Tells whether a cloud with z up covers its plan evenly, is wider than it is tall, and has no ceiling."""
    is_ahead = CAMERA_HALF_WIDTHS[0] < centre[2] / half_width < CAMERA_HALF_WIDTHS[1]
    faces_camera = is_ahead and np.hypot(*centre[:2]) < MAX_CAMERA_SLANT * centre[2]
    if 2 * half_width < MIN_WIDTH or (faces_camera and 2 * half_width > MIN_CAMERA_WIDTH):
        return False
    sample = move(points.take(evenly(len(points), SAMPLE), axis=0), translation(-centre)) / half_width
    sample = sample.compress(np.maximum(np.abs(sample[:, 0]), np.abs(sample[:, 1])) < 2, axis=0)
    if not len(sample) or not _spread(sample[:, 2], 0.05) < 2 * MAX_HEIGHT_PER_WIDTH:
        return False
    across = min(CELLS_ACROSS, int(np.sqrt(len(sample) / SPACING_CELL_POINTS)) + 1)
    rows, columns = (((sample[:, axis] + 2) * across / 2).astype(int) + 1 for axis in range(2))
    side = 2 * across + 3
    counts = np.bincount(rows * side + columns, minlength=side**2).reshape(side, side)
    filled = counts > 0
    inner = filled[1:-1, 1:-1] & filled[2:, 1:-1] & filled[:-2, 1:-1] & filled[1:-1, 2:] & filled[1:-1, :-2]
    if inner.sum() < MIN_INNER_SHARE * filled.sum():
        return False
    if np.isfinite(headroom) and _has_ceiling(sample, headroom / half_width):
        return False
    thin, full = (quantile(counts[1:-1, 1:-1][inner], share) for share in (0.25, 0.98))
    return bool(full < MAX_UNEVENNESS * thin)


def _has_ceiling(sample: Floats, headroom: float) -> bool:
    """Tells a ceiling from a tree canopy: a ceiling's points lie in a thin top layer, while pulses enter crowns."""
    width = np.sqrt(plan_cover(sample) * COLUMN_POINTS / len(sample))
    columns, low, high = column_extents(sample, width)
    spans, depths = (high - low)[columns], high[columns] - sample[:, 2]
    is_tall = spans > headroom / 2
    return bool((depths < TOP_LAYER * spans)[is_tall].sum() > MAX_CANOPY_TOP_SHARE * is_tall.sum())


def plan_cover(sample: Floats) -> float:
    """Estimates the area that an even sample of a cloud covers in plan."""
    sample = in_plan(sample)
    area = _spread(sample[:, 0], 0.02) * _spread(sample[:, 1], 0.02) + 1e-12
    for _ in range(2):
        cell = np.sqrt(area * SPACING_CELL_POINTS / len(sample))
        counts = np.bincount(cell_numbers(sample, cell))[1:]
        area = float(np.minimum(1, counts / quantile(counts, 0.5) * 2).sum() * cell**2)
    return area


def _spread(values: Floats, outlying_share: float) -> float:
    return quantile(values, 1 - outlying_share) - quantile(values, outlying_share)
