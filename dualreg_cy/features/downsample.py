"""Voxel downsampling, and the centring that lets the rest work in float32."""

import numpy as np

from dualreg_cy._kernels.voxels import cell_numbers, voxel_means
from dualreg_cy.core.geometry import Flags, Floats, Singles, evenly, move, singles

BULK_SAMPLE = 1024  # points enough for a median
BULK_SHARE = 0.9  # of the points; the rest may be strays at any distance
STRAY_WEIGHT_SHARE = 0.03  # of the raw points that a well-filled cell holds
FARTHEST_HALF_WIDTHS = 10_000  # such as rows of zeros among map coordinates


def distinct_sample(points: Floats, most: int) -> Floats:
    """Returns up to `most` finite points from all over a cloud, without duplicates."""
    sample = points.take(evenly(len(points), most), axis=0)
    keys = move(sample, [[1, np.e, np.pi, 0]] * 3)[:, 0]
    keys, firsts = np.unique(keys, return_index=True)
    return sample.take(firsts[np.isfinite(keys)], axis=0)


def bulk_of(points: Floats) -> tuple[Floats, float]:
    """Returns the centre and half-width of a cube around most of a cloud. Strays, NaN and duplicates do not move it."""
    for most in (BULK_SAMPLE, len(points)):
        sample = distinct_sample(points, most)
        if len(sample) >= BULK_SAMPLE // 16:
            break
    if not len(sample):
        return np.zeros(3), 0.0
    axes = np.ascontiguousarray(sample.T)
    centre = np.partition(axes, len(sample) // 2)[:, len(sample) // 2].copy()
    reach = np.sort(np.abs(axes - centre[:, None]).max(axis=0))
    return centre, float(reach[int(BULK_SHARE * len(reach))])


def downsample(points: Floats | Singles, voxel: float, centre: Floats) -> Singles:
    """Returns the mean of each voxel's finite points, relative to `centre`, in the order of the input."""
    return singles(voxel_means(np.ascontiguousarray(points), None, centre, voxel)[0])


def solid_flags(points: Floats, weights: Floats, cell: float) -> Flags:
    """Flags the thinned points that are not nearly alone in their cell. `weights` count the raw points behind each."""
    cells = cell_numbers(points, cell)
    members, totals = np.bincount(cells), np.bincount(cells, weights)
    shared = np.sort(totals[members > 1])
    if not len(shared):
        return np.ones(len(points), bool)
    solid = (members > 1) & (totals > STRAY_WEIGHT_SHARE * shared[len(shared) * 3 // 4])
    return solid[cells]


def within_reach(points: Floats, weights: Floats, half_width: float) -> tuple[Singles, Singles]:
    """Drops the centred points that lie absurdly far outside the cloud, and converts the rest to float32."""
    reach = FARTHEST_HALF_WIDTHS * half_width
    if max(points.max(initial=0), -points.min(initial=0)) > reach:
        is_near = np.abs(points).max(axis=1) <= reach
        points, weights = points.compress(is_near, axis=0), weights[is_near]
    return singles(points), singles(weights)
