from dataclasses import replace

import numpy as np
import pytest

from dualreg_cy.core.geometry import move, translation
from dualreg_cy.features.stages import choose_pair_scales, downsample, normals
from dualreg_cy.pairwise.refine.fine import fine_align
from dualreg_cy.pairwise.refine.icp import VoxelPose
from tests.support import loaded as load
from tests.support import motion


@pytest.mark.parametrize("seed", range(6))
def test_two_patches_give_a_pose_nearby_where_no_voxels_pair_up(seed, monkeypatch):
    monkeypatch.setattr("dualreg_cy.pairwise.refine.fine.ROUGH_PROBES", 1)
    rng, tilt = np.random.default_rng(seed), motion(seed, 0)
    loaded = load(move(rng.normal(size=(5000, 3)) * [1, 1, 1e-4], tilt))
    target = normals(downsample(loaded, choose_pair_scales(loaded.facts, loaded.facts, None)), 1).scan
    source = replace(target, scoring=replace(target.scoring, normals=0 * target.scoring.normals, _samples={}))
    start = translation(0.002 * tilt[:3, 2])
    fit = fine_align(source, target, VoxelPose(start, start, 0.01, False), False, True, 1).fit
    np.testing.assert_allclose(fit.pose, np.eye(4), atol=0.01)
