"""Robust point-to-plane ICP on a scan's voxels. The loop itself is the `plane_icp` kernel."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.plane_icp import Alignment
from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.surface import Sample, Surface

MIN_NORMAL_COS = 0.75  # partners whose normals differ by more than 41° lie on different surfaces
EARLY_POINTS = 1500
REACH_VOXELS = 1.3
# Each stage discounts residuals beyond a few times the last one's RMS, which drops edges and clutter step by step.
FIRST_SCALE_VOXELS = 0.5
SCALE_PER_RMS = 3.0
MIN_SCALE_VOXELS = 0.01
MIN_SCALE_RATIO = 0.4  # a faster drop to the ground's noise would shut out walls that are not yet in place
SETTLED_SCALE_RATIO = 0.7  # a scale that shrinks less than this has reached the noise
EARLY_STAGES = 5
ROUNDS_PER_STAGE = 5
TOLERANCE_PER_SCALE = 0.03


@dataclass(frozen=True)
class VoxelPose:
    """A pose that has been aligned on the voxels."""

    start: Floats  # the pose before that
    pose: Floats
    scale: float  # beyond which residuals were discounted in the end
    oriented: bool  # whether opposite faces of thin things were kept apart


@dataclass(frozen=True)
class RoughIcp:
    """A few rounds of ICP on many poses at once. Lengths are in voxels."""

    points: int
    reach: float  # within which a point has a partner
    scale: float  # beyond which a residual is discounted
    tolerance: float  # a round that moves the points less is the last
    rounds: int

    def run(self, surfaces: tuple[Surface, Surface], poses: Floats, level: bool, threads: int) -> Floats:
        # The smaller cloud is the one sampled, or a scan on a large map would hardly be touched.
        swap = len(surfaces[0].supported) > len(surfaces[1].supported)
        mover, other = surfaces[::-1] if swap else surfaces
        alignment = alignment_of(mover.sample(self.points), other, np.linalg.inv(poses) if swap else poses, threads)
        reach, scale, tolerance = (voxels * other.voxel for voxels in (self.reach, self.scale, self.tolerance))
        alignment.refine(reach=reach, scale=scale, tolerance=tolerance, max_rounds=self.rounds, level=level)
        return np.linalg.inv(alignment.poses) if swap else alignment.poses


def alignment_of(sample: Sample, target: Surface, poses: Floats, threads: int, oriented: bool = False) -> Alignment:
    """Sets up the ICP kernel to move a sample onto a surface from each of `poses`."""
    return Alignment(
        sample.points,
        sample.normals,
        target.index,
        target.normals,
        poses,
        threads,
        min_cos=MIN_NORMAL_COS,
        oriented=oriented,
    )


def align_voxels(
    source: Surface, target: Surface, pose: Floats, oriented: bool, level: bool, threads: int
) -> VoxelPose:
    """Runs ICP on one pose in stages, whose robust scale shrinks until it reaches the noise."""
    reach, scale = REACH_VOXELS * target.voxel, FIRST_SCALE_VOXELS * target.voxel
    early = alignment_of(source.balanced_sample(EARLY_POINTS), target, pose, threads, oriented)
    for _ in range(EARLY_STAGES):
        rmse = early.settle(
            reach=reach, scale=scale, max_rounds=ROUNDS_PER_STAGE, tolerance=TOLERANCE_PER_SCALE * scale, level=level
        )
        before, scale = scale, max(SCALE_PER_RMS * rmse, MIN_SCALE_RATIO * scale, MIN_SCALE_VOXELS * target.voxel)
        if scale > SETTLED_SCALE_RATIO * before:
            break
    return VoxelPose(pose, early.poses[0], scale, oriented)
