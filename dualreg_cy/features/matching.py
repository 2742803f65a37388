"""FPFH descriptors, and matches between two surfaces."""

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.fpfh import fpfh
from dualreg_cy._kernels.matching import nearest_descriptors, project
from dualreg_cy.core.geometry import Ids, Singles, evenly, singles

from .surface import Surface

FPFH_RADIUS_VOXELS = 4.5
FPFH_NEIGHBOURS = 160  # rarely reached, which spares choosing the nearest
# FPFH's bins are strongly correlated. Matching on their leading principal components, with the variances half
# evened out, finds more true matches than on the bins, in less time.
COMPONENTS = 20
WHITENING_POWER = 0.25
WHITENING_SAMPLE = 400
MIN_VARIANCE_SHARE = 1e-3


def describe(surface: Surface, oriented: bool, threads: int) -> Singles:
    """Computes FPFH for each point that has a normal. Unless `oriented`, the normals' signs do not matter."""
    descriptors = fpfh(
        surface.index,
        surface.normals,
        FPFH_RADIUS_VOXELS * surface.voxel,
        FPFH_NEIGHBOURS,
        threads,
        sign_free=not oriented,
        for_matching=True,
    )
    return descriptors.take(surface.supported, axis=0)


def match_both_ways(source: Singles, target: Singles, keypoints: int, threads: int) -> tuple[Ids, Ids]:
    """Matches keypoints of each cloud to the nearest of all the other's descriptors, and returns the matched rows."""
    source, target = _whitened(source, target, threads)
    # Keypoints of a much larger cloud mostly lie outside the smaller one, so the smaller one gets more of them.
    share = len(target) / (len(source) + len(target))
    from_source = evenly(len(source), max(1, int(2 * keypoints * share)))
    from_target = evenly(len(target), max(1, int(2 * keypoints * (1 - share))))
    to_target, _ = nearest_descriptors(source.take(from_source, axis=0), target, threads)
    to_source, _ = nearest_descriptors(target.take(from_target, axis=0), source, threads)
    partner = np.full(len(source), -1)
    partner[from_source] = to_target
    new = partner[to_source] != from_target
    return np.concatenate([from_source, to_source[new]]), np.concatenate([to_target, from_target[new]])


def _whitened(source: Singles, target: Singles, threads: int) -> tuple[Singles, Singles]:
    """Projects both sets of descriptors onto their leading principal components, with the variances half evened."""
    sample = np.concatenate([rows.take(evenly(len(rows), WHITENING_SAMPLE), axis=0) for rows in (source, target)])
    sample -= sample.mean(axis=0)
    # By SVD, because eigh wakes the BLAS threads, which then spin on the kernels' cores for 0.1 s.
    axes, variances, _ = np.linalg.svd(gram(sample.T))
    gains = np.maximum(variances, MIN_VARIANCE_SHARE * variances[0] + 1e-12) ** -WHITENING_POWER
    basis = singles((axes * gains)[:, :COMPONENTS])
    return project(source, basis, threads), project(target, basis, threads)
