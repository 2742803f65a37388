"""Whether a cloud is ground seen from above, as from an aircraft or a drone."""

import numpy as np

from dualreg_cy.core.geometry import Floats, evenly

SAMPLE = 6000
CELLS_ACROSS = 20  # the bulk's width
MIN_WIDTH = 20.0  # in the file's unit. A depth camera that faces a wall also gives one height for each place
MAX_HEIGHT_PER_WIDTH = 0.7
MIN_INNER_SHARE = 0.5  # of the filled cells have four filled neighbours. A tripod's scan is full of shadows
MAX_UNEVENNESS = 6.0  # of full cells over thin ones. Forest and overlapping strips give 4, and a tripod hundreds
SPACING_CELL_POINTS = 12  # a cell that holds this many is seldom empty by chance


def is_overhead(points: Floats, centre: Floats, half_width: float) -> bool:
    """With z up, the points must cover the plan evenly and be wider than they are tall."""
    if 2 * half_width < MIN_WIDTH:
        return False
    sample = (points.take(evenly(len(points), SAMPLE), axis=0) - centre) / half_width
    sample = sample[np.abs(sample[:, :2]).max(axis=1) < 2]
    if not len(sample) or not np.ptp(np.quantile(sample[:, 2], [0.05, 0.95])) < 2 * MAX_HEIGHT_PER_WIDTH:
        return False
    across = min(CELLS_ACROSS, int(np.sqrt(len(sample) / SPACING_CELL_POINTS)) + 1)
    counts = np.pad(np.histogram2d(sample[:, 0], sample[:, 1], 2 * across, [[-2, 2]] * 2)[0], 1)
    filled = counts > 0
    inner = filled[1:-1, 1:-1] & filled[2:, 1:-1] & filled[:-2, 1:-1] & filled[1:-1, 2:] & filled[1:-1, :-2]
    if inner.sum() < MIN_INNER_SHARE * filled.sum():
        return False
    thin, full = np.quantile(counts[1:-1, 1:-1][inner], [0.25, 0.98])
    return bool(full < MAX_UNEVENNESS * thin)


def plan_cover(sample: Floats) -> float:
    """The area that an even sample of a cloud covers in plan."""
    sample = sample[:, :2]
    area = float(np.prod(np.ptp(np.quantile(sample, [0.02, 0.98], axis=0), axis=0))) + 1e-12
    for _ in range(2):
        cell = np.sqrt(area * SPACING_CELL_POINTS / len(sample))
        _, counts = np.unique(np.floor(sample / cell) @ [1, np.pi], return_counts=True)
        area = float(np.minimum(1, counts / np.median(counts) * 2).sum() * cell**2)
    return area
