"""Fine alignment: robust point-to-plane, coarse to fine, and the equations that it ends with.

The finest level alone is not enough: on distant ground a scan's rings are too far apart to give it normals. So the
last rounds add up the equations of every level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..features.surface import Surface
from ..geometry import Floats
from .evidence import align, holding_matrices, overlap_extent

Level = tuple[Surface, Surface]

EARLY_POINTS = 1500
LEVEL_POINTS = (3000, 16_000)  # at the judging level and the finest
REACH_VOXELS = 1.3
# Each stage discounts residuals beyond a few times the last one's RMS, which drops edges and clutter step by step.
FIRST_SCALE_VOXELS = 0.5
SCALE_PER_RMS = 3.0
MIN_SCALE_VOXELS = 0.01
MIN_SCALE_RATIO = 0.4  # a faster drop to the ground's noise would shut out walls that are not yet in place
SETTLED_SCALE_RATIO = 0.7  # a scale that shrinks less than this has reached the noise
EARLY_STAGES = 5
ROUNDS_PER_STAGE = 5
LAST_ROUNDS = 4
TOLERANCE_PER_SCALE = 0.03
DAMPING = 1e-5  # of the trace: keeps the pose still along directions that the surfaces leave free


@dataclass(frozen=True)
class Fit:
    """Point-to-plane equations at a pose, for a small turn about the target's origin and then a shift."""

    pose: Floats
    information: Floats
    gradient: Floats
    scale: float  # beyond which residuals were discounted
    oriented: bool  # whether opposite faces of thin things were kept apart
    centre: Floats  # of the overlap, in the target
    radius: float
    holding: Floats  # the share of the overlap that resists each motion


def fine_align(levels: Sequence[Level], pose: Floats, oriented: bool, level: bool, threads: int) -> Fit:
    source, target = levels[0]
    reach, scale = REACH_VOXELS * target.voxel, FIRST_SCALE_VOXELS * target.voxel
    early = align(source.balanced_sample(EARLY_POINTS), target, pose, threads, oriented)
    for _ in range(EARLY_STAGES):
        early.refine(
            reach=reach, scale=scale, max_rounds=ROUNDS_PER_STAGE, tolerance=TOLERANCE_PER_SCALE * scale, level=level
        )
        rmse = _rmse(early.measure(reach=reach, scale=scale), scale)
        before, scale = scale, max(SCALE_PER_RMS * rmse, MIN_SCALE_RATIO * scale, MIN_SCALE_VOXELS * target.voxel)
        if scale > SETTLED_SCALE_RATIO * before:
            break
    fit = measure(levels, early.poses[0], scale, oriented, threads)
    for _ in range(LAST_ROUNDS):
        pose, moved = _stepped(fit, level)
        fit = measure(levels, pose, scale, oriented, threads)
        if moved < TOLERANCE_PER_SCALE * scale:
            break
    return fit


def measure(levels: Sequence[Level], pose: Floats, scale: float, oriented: bool, threads: int) -> Fit:
    sums = [
        align(source.sample(points), target, pose, threads, oriented).measure(
            reach=REACH_VOXELS * target.voxel, scale=scale
        )
        for (source, target), points in zip(levels, LEVEL_POINTS, strict=False)
    ]
    # Exact data must not claim infinite precision.
    system = np.sum([one["system"][0] / max(_rmse(one, scale), scale / 100) ** 2 for one in sums], axis=0)
    (centre,), (radius,) = overlap_extent(sums[0])
    holding = holding_matrices(sums[0])[0] / max(float(sums[0]["weight"][0]), 1)
    information = (system[:, :6] + system[:, :6].T) / 2
    return Fit(pose, information, system[:, 6], scale, oriented, centre, float(radius), holding)


def _rmse(sums: np.ndarray, scale: float) -> float:
    return float(np.sqrt(sums["squares"][0] / sums["weight"][0])) if sums["weight"][0] >= 1 else scale


def _stepped(fit: Fit, level: bool) -> tuple[Floats, float]:
    """The pose after one Gauss-Newton step, and about how far that moved the overlap."""
    free, levers = slice(2 if level else 0, 6), np.repeat([np.hypot(fit.radius, np.linalg.norm(fit.centre)), 1], 3)
    system = fit.information + np.diag(DAMPING * np.trace(fit.information[3:, 3:]) * levers**2 + 1e-300)
    motion, change = np.zeros(6), np.eye(4)
    motion[free] = np.linalg.solve(system[free, free], -fit.gradient[free])
    change[:3, :3], change[:3, 3] = Rotation.from_rotvec(motion[:3]).as_matrix(), motion[3:]
    return change @ fit.pose, float(np.linalg.norm(motion * levers))
