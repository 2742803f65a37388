"""Fine alignment, coarse to fine, and the figures that describe the result."""

from dataclasses import dataclass

import numpy as np

from ..features.surface import Surface
from ..geometry import Floats
from .evidence import align, holding_matrices, overlap_extent

FINE_POINTS = 8000  # the pose's noise is then a hundredth of a point's
REACH_VOXELS = 2.0
# Each stage discounts residuals beyond a few times the last one's RMS, which drops edges and clutter step by step.
FIRST_SCALE_VOXELS = 0.5
SCALE_PER_RMS = 3.0
MIN_SCALE_VOXELS = 0.01
STAGES = 3
ROUNDS_PER_STAGE = 5
TOLERANCE_PER_SCALE = 0.02
SETTLED_SCALE_RATIO = 0.7  # a scale that shrinks less than this has reached the noise


@dataclass(frozen=True)
class Fit:
    """Point-to-plane equations at a pose, for a small turn about the target's origin and then a shift."""

    pose: Floats
    information: Floats
    gradient: Floats
    rmse: float  # robustly weighted
    scale: float
    points: float  # the weight of the overlap's points
    centre: Floats  # of the overlap, in the target
    radius: float
    holding: Floats  # the share of the overlap that resists each motion


def measure(source: Surface, target: Surface, pose: Floats, scale: float, threads: int) -> Fit:
    sums = align(source.sample(FINE_POINTS), target, pose, threads).measure(
        reach=REACH_VOXELS * target.voxel, scale=scale
    )
    return _fit(pose, sums, scale)


def fine_align(source: Surface, target: Surface, pose: Floats, level: bool, threads: int) -> Fit:
    alignment = align(source.sample(FINE_POINTS), target, pose, threads)
    reach, scale = REACH_VOXELS * target.voxel, FIRST_SCALE_VOXELS * target.voxel
    for _ in range(STAGES):
        alignment.refine(
            reach=reach, scale=scale, max_rounds=ROUNDS_PER_STAGE, tolerance=TOLERANCE_PER_SCALE * scale, level=level
        )
        fit = _fit(alignment.poses[0], alignment.measure(reach=reach, scale=scale), scale)
        scale = max(SCALE_PER_RMS * fit.rmse, MIN_SCALE_VOXELS * target.voxel)
        if scale > SETTLED_SCALE_RATIO * fit.scale:
            break
    return fit


def _fit(pose: Floats, sums: np.ndarray, scale: float) -> Fit:
    (centre,), (radius,) = overlap_extent(sums)
    weight, system = float(sums["weight"][0]), sums["system"][0]
    rmse = float(np.sqrt(sums["squares"][0] / weight)) if weight else scale
    variance = max(rmse, scale / 100) ** 2  # exact data must not claim infinite precision
    information = (system[:, :6] + system[:, :6].T) / (2 * variance)
    return Fit(
        pose,
        information,
        system[:, 6] / variance,
        rmse,
        scale,
        weight,
        centre,
        float(radius),
        holding_matrices(sums)[0] / max(weight, 1),
    )
