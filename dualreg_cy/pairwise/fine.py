"""Fine alignment: robust point-to-plane on the voxels, then on smooth patches of the scans' own points.

Voxel means are biased by edges and foliage, to a few hundredths of a voxel. The patches are not, but a rough scene
may have none that face some direction. So the voxels' equations stay in, as a weak prior.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy._kernels.holding import holding_of
from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scan import OrientedScan, is_terrain
from dualreg_cy.features.surface import Surface

from .evidence import about, align
from .patches import Patches, find_patches
from .residuals import rms
from .stretch import Stretch, stretch_of

if TYPE_CHECKING:
    from .terrain.ground import Ground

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
PRIOR_SAMPLE = 3000
PRIOR_WORTH = 500  # independent points: the voxels' errors are shared, so they count for few
PROBES = 5000  # of each scan; about all of the judging level, as thin things such as trunks have few
SPARSE_PROBES = 1500  # without a fine level, each patch is wider and more would overlap
ROUGH_PROBES = 300  # enough for the residuals of a pose that nobody should use
SLACKS_PER_SCALE = (1, 0.4, 0.15, 0.05, 0, 0)  # round by round, for the same reason as MIN_SCALE_RATIO
REFIT_MOVE_RESIDUALS = 2  # after a longer move the patches are fitted anew, since curved ones have slid
MAX_FITS = 3
GROUND_ROUNDS, MAX_SHARPENING_SIGMAS = 3, 5
DAMPING = 1e-7  # of the trace: keeps the pose still along directions that the surfaces leave free


@dataclass(frozen=True)
class VoxelPose:
    """A pose that has been aligned on the voxels."""

    start: Floats
    pose: Floats
    scale: float  # that its residuals settled at
    oriented: bool  # whether opposite faces of thin things were kept apart


@dataclass(frozen=True)
class Fit:
    """Equations at a pose, for a small turn about the target's origin and then a shift."""

    pose: Floats
    information: Floats
    gradient: Floats
    scale: float  # beyond which the voxels' residuals were discounted
    oriented: bool  # whether opposite faces of thin things were kept apart
    centre: Floats  # of the overlap, in the target
    radius: float
    holding: Floats  # the share of the overlap that resists each motion


@dataclass(frozen=True)
class FineFit:
    fit: Fit
    before: Floats  # the points' residuals before any fine alignment
    after: Floats
    stretch: Stretch


def fine_align(
    source: OrientedScan, target: OrientedScan, aligned: VoxelPose, level: bool, roughly: bool, threads: int
) -> FineFit:
    probes = _probes(source, roughly)
    pose, scale, oriented = aligned.pose, aligned.scale, aligned.oriented
    for _ in range(MAX_FITS):
        prior = _voxel_fit(source, target, pose, scale, oriented, threads)
        patches = find_patches(source, target, pose, probes, oriented, threads)
        motion, levers = np.zeros(6), _levers(prior, patches)
        for share in SLACKS_PER_SCALE:
            motion += _step(*_equations(prior, patches, motion, share * scale), levers, level)
        pose = _as_pose(motion) @ prior.pose
        if np.linalg.norm(motion * levers) <= REFIT_MOVE_RESIDUALS * (rms(after := patches.residuals(motion)) or 0):
            break
    before = patches.residuals(_motion_to(aligned.start, prior.pose))
    return FineFit(_fit(pose, prior, patches, motion), before, after, stretch_of(patches, motion))


def fit_on_ground(source: OrientedScan, target: OrientedScan, ground: "Ground", level: bool, threads: int) -> FineFit:
    """The points may sharpen the reliefs' pose, but not overrule it: they cannot tell a lawn from a road."""
    from .terrain.sparse_fit import motion_by_points  # SciPy's filters are slow to import

    prior = replace(
        _voxel_fit(source, target, ground.pose, FIRST_SCALE_VOXELS * target.judging.voxel, False, threads),
        information=about(np.linalg.inv(ground.covariance)[None], -ground.centre[None])[0],
        gradient=np.zeros(6),
    )
    patches, motion = find_patches(source, target, ground.pose, SPARSE_PROBES, False, threads), np.zeros(6)
    levers = _levers(prior, patches)
    if ground.has_finer_points:
        for _ in range(GROUND_ROUNDS):
            motion += _step(*_equations(prior, patches, motion), levers, level)
    else:
        motion += motion_by_points(source, target, ground)
    before = patches.residuals(_motion_to(ground.start, ground.pose))
    if not 0 < motion @ prior.information @ motion < MAX_SHARPENING_SIGMAS**2:
        return FineFit(prior, before, patches.heights, ground.stretch)
    pose = _as_pose(motion) @ ground.pose
    fit = _fit(pose, prior, patches, motion) if ground.has_finer_points else replace(prior, pose=pose)
    return FineFit(fit, before, patches.residuals(motion), ground.stretch)


def measure(
    source: OrientedScan, target: OrientedScan, pose: Floats, scale: float, oriented: bool, threads: int
) -> tuple[Fit, Floats]:
    """The fit and the points' residuals at a pose."""
    patches = find_patches(source, target, pose, _probes(source), oriented, threads)
    if is_terrain(source, target):
        from .terrain.ground import Reliefs  # SciPy's filters are slow to import
        from .terrain.stable_part import finely

        if ground := finely(source, target, Reliefs(source, target, False, threads), pose, threads):
            best = fit_on_ground(source, target, ground, False, threads).fit
            return replace(best, pose=pose, gradient=best.information @ _motion_to(pose, best.pose)), patches.heights
    prior = _voxel_fit(source, target, pose, scale, oriented, threads)
    return _fit(pose, prior, patches, np.zeros(6)), patches.heights


def voxel_fit(source: OrientedScan, target: OrientedScan, aligned: VoxelPose, threads: int) -> Fit:
    """Enough for a pose that is only a rival."""
    return _voxel_fit(source, target, aligned.pose, aligned.scale, aligned.oriented, threads)


def _probes(scan: OrientedScan, roughly: bool = False) -> int:
    return ROUGH_PROBES if roughly else PROBES if scan.scales.has_detail else SPARSE_PROBES


def align_voxels(
    source: Surface, target: Surface, pose: Floats, oriented: bool, level: bool, threads: int
) -> VoxelPose:
    reach, scale = REACH_VOXELS * target.voxel, FIRST_SCALE_VOXELS * target.voxel
    early = align(source.balanced_sample(EARLY_POINTS), target, pose, threads, oriented)
    for _ in range(EARLY_STAGES):
        rmse = early.settle(
            reach=reach, scale=scale, max_rounds=ROUNDS_PER_STAGE, tolerance=TOLERANCE_PER_SCALE * scale, level=level
        )
        before, scale = scale, max(SCALE_PER_RMS * rmse, MIN_SCALE_RATIO * scale, MIN_SCALE_VOXELS * target.voxel)
        if scale > SETTLED_SCALE_RATIO * before:
            break
    return VoxelPose(pose, early.poses[0], scale, oriented)


def _voxel_fit(
    source: OrientedScan, target: OrientedScan, pose: Floats, scale: float, oriented: bool, threads: int
) -> Fit:
    mover, other = source.judging, target.judging
    alignment = align(mover.sample(PRIOR_SAMPLE), other, pose, threads, oriented)
    sums = alignment.measure(reach=REACH_VOXELS * other.voxel, scale=scale)
    weight = max(float(sums["weight"][0]), 1)
    system = sums["system"][0] * min(1, PRIOR_WORTH / weight) / (scale / SCALE_PER_RMS) ** 2
    held = holding_of(sums, False, 1)[0]
    centre, radius, holding = held["centre"], float(held["radius"]), held["matrix"] / weight
    return Fit(pose, system[:, :6], system[:, 6], scale, oriented, centre, radius, holding)


def _equations(prior: Fit, patches: Patches, motion: Floats, slack: float = 0.0) -> tuple[Floats, Floats]:
    information, gradient = patches.equations(motion, slack)
    return information + prior.information, gradient + prior.gradient + prior.information @ motion


def _fit(pose: Floats, prior: Fit, patches: Patches, motion: Floats) -> Fit:
    information, gradient = _equations(prior, patches, motion)
    return replace(prior, pose=pose, information=(information + information.T) / 2, gradient=gradient)


def _levers(prior: Fit, patches: Patches) -> Floats:
    """How far a unit of each motion moves the overlap. The patches tell, if no voxels have paired up."""
    lever = np.hypot(prior.radius, np.linalg.norm(prior.centre))
    if not prior.holding.any():
        lever = np.abs(patches.centres).max(initial=lever)
    return np.repeat([lever, 1], 3)


def _step(information: Floats, gradient: Floats, levers: Floats, level: bool) -> Floats:
    free, step = slice(2 if level else 0, 6), np.zeros(6)
    system = information + np.diag(DAMPING * np.trace(information[3:, 3:]) * levers**2 + 1e-300)
    step[free] = np.linalg.solve(system[free, free], -gradient[free])
    return step


def _as_pose(motion: Floats) -> Floats:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(motion[:3]).as_matrix(), motion[3:]
    return pose


def _motion_to(pose: Floats, start: Floats) -> Floats:
    change = pose @ np.linalg.inv(start)
    return np.concatenate([Rotation.from_matrix(change[:3, :3]).as_rotvec(), change[:3, 3]])
