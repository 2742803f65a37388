"""Neither the threads nor the width of the vectors changes a fit."""

import numpy as np

from dualreg_cy._kernels import simd
from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.fpfh import fpfh
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import fit_normals, roughness_at
from dualreg_cy._kernels.patches import fit_patches
from dualreg_cy._kernels.plane_icp import Alignment
from dualreg_cy._kernels.sight import range_bounds
from dualreg_cy.core.geometry import singles, translation, unit_vectors


def fits(threads):
    rng, pose = np.random.default_rng(0), translation([0.01, 0, 0.02])
    # Rounded, so that many distances tie.
    source, target = (singles((64 * unit_vectors(rng.normal(size=(n, 3)))).round() / 64) for n in (3001, 9000))
    ours, theirs = PointIndex(source, threads), PointIndex(target, threads)
    normals = [fit_normals(index, 0.2, 20, threads, 0.4)[0] for index in (ours, theirs)]
    alignment = Alignment(source, normals[0], theirs, normals[1], pose, threads, min_cos=0.7)
    alignment.refine(reach=0.1, scale=0.02, max_rounds=3, tolerance=0, level=False)
    found = (
        *normals,
        alignment.poses,
        alignment.measure(reach=0.1, scale=0.02),
        fpfh(ours, normals[0], 0.3, 50, threads),
        fit_patches(ours, theirs, pose, target, 0.2, threads),
        roughness_at(theirs, source),
        range_bounds(target, singles([0.1, 0.2, 0.3]), 1e-4),
        gram(target.T),
    )
    return [array.tobytes() for array in found]


def test_each_instruction_set_on_any_threads_gives_the_bits_of_the_portable_one(each_instruction_set):
    found = [fits(threads) for threads in (1, 2, 5)]
    simd.use("portable")
    assert found == [fits(1)] * 3
