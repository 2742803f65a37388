"""Fine alignment, coarse to fine, and the figures that describe the result."""

from dataclasses import dataclass

import numpy as np

from .._kernels.plane_icp import Alignment
from ..features.surface import Surface
from ..geometry import Floats
from .evidence import align, holding_matrices, overlap_extent

# A dense surface gives up to this many points. A small one gives a third of its own: its scan is sparse or
# noisy, and neighbouring points share their errors.
FINE_POINTS = 16_000
SMALL_SURFACE_SHARE = 1 / 3
EARLY_POINTS = 1500
REACH_VOXELS = 1.3
# Each stage discounts residuals beyond a few times the last one's RMS, which drops edges and clutter step by step.
FIRST_SCALE_VOXELS = 0.5
SCALE_PER_RMS = 3.0
MIN_SCALE_VOXELS = 0.01
EARLY_STAGES = 3
ROUNDS_PER_STAGE = 5
TOLERANCE_PER_SCALE = 0.03
SETTLED_SCALE_RATIO = 0.7  # a scale that shrinks less than this has reached the noise


@dataclass(frozen=True)
class Fit:
    """Point-to-plane equations at a pose, for a small turn about the target's origin and then a shift."""

    pose: Floats
    information: Floats
    gradient: Floats
    rmse: float  # robustly weighted
    scale: float
    oriented: bool  # whether opposite faces of thin things were kept apart
    points: float  # the weight of the overlap's points
    centre: Floats  # of the overlap, in the target
    radius: float
    holding: Floats  # the share of the overlap that resists each motion


def measure(source: Surface, target: Surface, pose: Floats, scale: float, oriented: bool, threads: int) -> Fit:
    sums = align(source.sample(_fine_points(source)), target, pose, threads, oriented).measure(
        reach=REACH_VOXELS * target.voxel, scale=scale
    )
    return _fit(pose, sums, scale, oriented)


def fine_align(source: Surface, target: Surface, pose: Floats, oriented: bool, level: bool, threads: int) -> Fit:
    reach, scale = REACH_VOXELS * target.voxel, FIRST_SCALE_VOXELS * target.voxel

    def stage(alignment: Alignment) -> np.ndarray:
        alignment.refine(
            reach=reach, scale=scale, max_rounds=ROUNDS_PER_STAGE, tolerance=TOLERANCE_PER_SCALE * scale, level=level
        )
        return alignment.measure(reach=reach, scale=scale)

    early = align(source.sample(EARLY_POINTS), target, pose, threads, oriented)
    for _ in range(EARLY_STAGES):
        before, scale = scale, max(SCALE_PER_RMS * _rmse(stage(early), scale), MIN_SCALE_VOXELS * target.voxel)
        if scale > SETTLED_SCALE_RATIO * before:
            break
    final = align(source.sample(_fine_points(source)), target, early.poses, threads, oriented)
    sums = stage(final)
    return _fit(final.poses[0], sums, scale, oriented)


def _fine_points(source: Surface) -> int:
    count = len(source.supported)
    return FINE_POINTS if count > FINE_POINTS else max(EARLY_POINTS, int(SMALL_SURFACE_SHARE * count))


def _rmse(sums: np.ndarray, scale: float) -> float:
    return float(np.sqrt(sums["squares"][0] / sums["weight"][0])) if sums["weight"][0] else scale


def _fit(pose: Floats, sums: np.ndarray, scale: float, oriented: bool) -> Fit:
    (centre,), (radius,) = overlap_extent(sums)
    weight, system = float(sums["weight"][0]), sums["system"][0]
    rmse = _rmse(sums, scale)
    variance = max(rmse, scale / 100) ** 2  # exact data must not claim infinite precision
    information = (system[:, :6] + system[:, :6].T) / (2 * variance)
    return Fit(
        pose,
        information,
        system[:, 6] / variance,
        rmse,
        scale,
        oriented,
        weight,
        centre,
        float(radius),
        holding_matrices(sums)[0] / max(weight, 1),
    )
