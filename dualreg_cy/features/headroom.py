"""The height between floor and ceiling, in a cloud of any orientation."""

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.voxels import cell_numbers, voxel_means
from dualreg_cy.core.geometry import Floats, Ids, in_plan, lengths, move, quantile, translation

CORE_SHARE = 0.9  # of the cells; the farthest would tilt the plan
LIKE_HEIGHT_SHARE = 0.25  # beams, ducts and ramps change a storey's height by less than this
MIN_COVERED_SHARE = 0.3  # of the plan. Under trees or beside houses, far fewer columns are of one height


def headroom_of(points: Floats, centre: Floats, voxel: float) -> float:
    """Returns the distance from floor to ceiling, or infinity unless much of the plan has about one such distance."""
    cells = voxel_means(points, None, centre, voxel / 2)[0]
    if len(cells) < 3:
        return np.inf
    distances = lengths(cells)
    cells = cells.compress(distances <= quantile(distances, CORE_SHARE), axis=0)
    moments = gram([*cells.T, np.ones(len(cells))]) / len(cells)
    mean, flat = moments[3, :3], np.eye(4)
    flat[:3, :3] = np.linalg.svd(moments[:3, :3] - np.outer(mean, mean))[2]
    cells = move(cells, flat @ translation(-mean))
    _, low, high = column_extents(cells, voxel)
    spans = high - low
    if not (spans > voxel).any():
        return np.inf
    height = quantile(spans[spans > voxel], 0.5)
    return height if (np.abs(spans / height - 1) < LIKE_HEIGHT_SHARE).mean() > MIN_COVERED_SHARE else np.inf


def column_extents(points: Floats, width: float) -> tuple[Ids, Floats, Floats]:
    """Sorts points into upright columns, and returns each point's column and each column's lowest and highest z."""
    columns = cell_numbers(in_plan(points), width)
    low, high = np.full(columns.max() + 1, np.inf), np.full(columns.max() + 1, -np.inf)
    np.minimum.at(low, columns, points[:, 2])
    np.maximum.at(high, columns, points[:, 2])
    return columns, low, high
