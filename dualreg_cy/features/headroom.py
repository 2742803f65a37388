"""The height between floor and ceiling, in a cloud of any orientation."""

import numpy as np

from dualreg_cy._kernels.voxels import cell_numbers, voxel_means
from dualreg_cy.core.geometry import Floats, lengths, turn

CORE_SHARE = 0.9  # of the cells; the farthest would tilt the plan
LIKE_HEIGHT_SHARE = 0.25  # beams, ducts and ramps change a storey's height by less than this
MIN_COVERED_SHARE = 0.3  # of the plan. Under trees or beside houses, far fewer columns are of one height


def headroom_of(points: Floats, centre: Floats, voxel: float) -> float:
    """Infinite unless much of the plan has one surface over another at about one distance."""
    cells = voxel_means(points, None, centre, voxel / 2)[0]
    if len(cells) < 3:
        return np.inf
    distances = lengths(cells)
    cells = cells[distances <= np.quantile(distances, CORE_SHARE)]
    cells -= cells.mean(axis=0)
    flat = np.eye(4)
    flat[:3, :3] = np.linalg.svd(np.einsum("ij,ik->jk", cells, cells))[2]
    cells = turn(cells, flat)
    columns = cell_numbers(cells * [1, 1, 0], voxel)
    low, high = np.full(columns.max() + 1, np.inf), np.full(columns.max() + 1, -np.inf)
    np.minimum.at(low, columns, cells[:, 2])
    np.maximum.at(high, columns, cells[:, 2])
    spans = high - low
    if not (spans > voxel).any():
        return np.inf
    height = float(np.median(spans[spans > voxel]))
    return height if (np.abs(spans / height - 1) < LIKE_HEIGHT_SHARE).mean() > MIN_COVERED_SHARE else np.inf
