"""Thins a cloud as it arrives in chunks, so that memory follows the result and not the input."""

from collections.abc import Iterable

import numpy as np

from dualreg_cy._kernels.voxels import voxel_means
from dualreg_cy.core.geometry import Floats

from .census import take_census
from .downsample import bulk_of

FIRST_FILL = 1 / 4  # of the limit, which leaves the rest of the file room before the voxel must grow
VOXEL_GROWTH = 2**0.5  # halves the cells on a surface


def thin_stream(chunks: Iterable[Floats], most: int) -> tuple[Floats, Floats | None, int]:
    """Returns at most `most` voxel means, their weights and the input's count. A smaller cloud is kept as it is."""
    parts: list[Floats] = []
    weights: list[Floats] = []
    origin: Floats = np.zeros(3)
    voxel, count = 0.0, 0

    def merge(limit: int) -> None:
        nonlocal voxel
        means, totals = np.concatenate(parts), np.concatenate(weights)
        while True:
            means, totals = voxel_means(means, totals, origin, voxel)
            means += origin
            if len(means) <= limit:
                parts[:], weights[:] = [means], [totals]
                return
            voxel *= VOXEL_GROWTH

    for points in chunks:
        count += len(points)
        means, totals = voxel_means(points, None, origin, voxel) if voxel else (points, np.ones(len(points)))
        parts.append(means + origin)
        weights.append(totals)
        if sum(map(len, parts)) > most:
            if not voxel:
                parts[:] = [np.concatenate(parts)]
                origin, half_width = bulk_of(parts[0])
                census = take_census(parts[0], origin, half_width or 1.0)
                voxel = min(census.voxel_for(FIRST_FILL * most), 2 * census.spacing)
            merge(most * 2 // 3)
    if voxel:
        merge(most)
    return np.concatenate(parts), weights[0] if voxel else None, count
