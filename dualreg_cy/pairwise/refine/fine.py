"""Fine alignment: fits a pose to smooth patches of the scans' own points, after ICP on the voxels.

Voxel means are biased by edges and foliage, to a few hundredths of a voxel. The patches are not, but a rough scene
may have none that face some direction. So the voxels' equations stay in, as a weak prior.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dualreg_cy._kernels.holding import holding_of
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.motions import information_about, motions_of, pose_of
from dualreg_cy.core.robust import Equations, free_unknowns, optimise
from dualreg_cy.features.scan import OrientedScan, is_terrain
from dualreg_cy.pairwise.score.flat_offsets import FlatOffsets, flat_offsets

from .icp import FIRST_SCALE_VOXELS, REACH_VOXELS, SCALE_PER_RMS, VoxelPose, alignment_of
from .patches import Patches, find_patches
from .residuals import trimmed_rms
from .scale import ScaleMisfit, scale_misfit_of

if TYPE_CHECKING:
    from dualreg_cy.pairwise.terrain.fit import TerrainFit

PRIOR_SAMPLE = 3000
PRIOR_WORTH = 500  # independent points: the voxels' errors are shared, so they count for few
PROBES = 5000  # of each scan; about all of the scoring level, as thin things such as trunks have few
SPARSE_PROBES = 1500  # without a fine level, each patch is wider and more would overlap
ROUGH_PROBES = 300  # enough for the residuals of a pose that nobody should use
SLACKS_PER_SCALE = (
    1,
    0.4,
    0.15,
    0.05,
    0,
    0,
)  # round by round, since a faster drop would shut out walls not yet in place
REFIT_MOVE_RESIDUALS = 2  # after a longer move the patches are fitted anew, since curved ones have slid
MAX_FITS = 3
TERRAIN_ROUNDS, MAX_SHARPENING_SIGMAS = 3, 5


@dataclass(frozen=True)
class Fit:
    """A pose with its normal equations, for a small turn about the target's origin and then a shift."""

    pose: Floats
    information: Floats
    gradient: Floats
    scale: float  # beyond which the voxels' residuals were discounted
    oriented: bool  # whether opposite faces of thin things were kept apart
    centre: Floats  # of the overlap, in the target
    radius: float  # of the overlap
    holding: Floats  # the share of the overlap that resists each motion


@dataclass(frozen=True)
class FineFit:
    fit: Fit
    before: Floats  # the points' residuals before any fine alignment
    after: Floats
    scale_misfit: ScaleMisfit
    offsets: FlatOffsets | None = None


def fine_align(
    source: OrientedScan, target: OrientedScan, aligned: VoxelPose, level: bool, roughly: bool, threads: int
) -> FineFit:
    """Closes the gaps of the smooth patches. `roughly` uses few of them, for a pose that has already failed."""
    probes = _probes(source, roughly)
    pose, scale, oriented = aligned.pose, aligned.scale, aligned.oriented
    for _ in range(MAX_FITS):
        prior = voxel_fit(source, target, pose, scale, oriented, threads)
        patches = find_patches(source, target, pose, probes, oriented, threads)
        motion = _best_motion(prior, patches, [share * scale for share in SLACKS_PER_SCALE], level)
        pose, after = pose_of(motion) @ prior.pose, patches.residuals(motion)
        if np.linalg.norm(motion * _levers(prior, patches)) <= REFIT_MOVE_RESIDUALS * (trimmed_rms(after) or 0):
            break
    before = patches.residuals(motions_of(aligned.start @ np.linalg.inv(prior.pose)))
    fit, offsets = _fit_after(pose, prior, patches, motion), flat_offsets(patches, motion, source.scales.voxel)
    return FineFit(fit, before, after, scale_misfit_of(patches, motion), offsets)


def fine_align_terrain(
    source: OrientedScan, target: OrientedScan, terrain: "TerrainFit", level: bool, threads: int
) -> FineFit:
    """Sharpens the reliefs' pose on the points, but only within its sigmas: points cannot tell a lawn from a road."""
    from dualreg_cy.pairwise.terrain.sparse_fit import motion_by_points  # SciPy's filters are slow to import

    prior = replace(
        voxel_fit(source, target, terrain.pose, FIRST_SCALE_VOXELS * target.scoring.voxel, False, threads),
        information=information_about(-terrain.centre, np.linalg.inv(terrain.covariance)),
        gradient=np.zeros(6),
    )
    patches = find_patches(source, target, terrain.pose, SPARSE_PROBES, False, threads)
    if terrain.has_finer_points:
        motion = _best_motion(prior, patches, [0] * TERRAIN_ROUNDS, level)
    else:
        motion = motion_by_points(source, target, terrain)
    before = patches.residuals(motions_of(terrain.start @ np.linalg.inv(terrain.pose)))
    if not 0 < motion @ prior.information @ motion < MAX_SHARPENING_SIGMAS**2:
        return FineFit(prior, before, patches.heights, terrain.scale_misfit)
    pose = pose_of(motion) @ terrain.pose
    fit = _fit_after(pose, prior, patches, motion) if terrain.has_finer_points else replace(prior, pose=pose)
    return FineFit(fit, before, patches.residuals(motion), terrain.scale_misfit)


def measure(
    source: OrientedScan, target: OrientedScan, pose: Floats, scale: float, oriented: bool, threads: int
) -> tuple[Fit, Floats]:
    """Returns the normal equations and the points' residuals at a pose, without moving it."""
    patches = find_patches(source, target, pose, _probes(source), oriented, threads)
    if is_terrain(source, target):  # its modules are imported late, as SciPy's filters are slow to import
        from dualreg_cy.pairwise.terrain.fit import ReliefFitter
        from dualreg_cy.pairwise.terrain.stable_part import fit_on_stable_part

        if terrain := fit_on_stable_part(source, target, ReliefFitter(source, target, False, threads), pose, threads):
            best = fine_align_terrain(source, target, terrain, False, threads).fit
            gradient = best.information @ motions_of(pose @ np.linalg.inv(best.pose))
            return replace(best, pose=pose, gradient=gradient), patches.heights
    prior = voxel_fit(source, target, pose, scale, oriented, threads)
    return _fit_after(pose, prior, patches, np.zeros(6)), patches.heights


def _probes(scan: OrientedScan, roughly: bool = False) -> int:
    return ROUGH_PROBES if roughly else PROBES if scan.scales.has_detail else SPARSE_PROBES


def voxel_fit(
    source: OrientedScan, target: OrientedScan, pose: Floats, scale: float, oriented: bool, threads: int
) -> Fit:
    """Returns the normal equations that the voxels alone give at a pose, weighted as a weak prior."""
    mover, other = source.scoring, target.scoring
    alignment = alignment_of(mover.sample(PRIOR_SAMPLE), other, pose, threads, oriented)
    sums = alignment.measure(reach=REACH_VOXELS * other.voxel, scale=scale)
    weight = max(float(sums["weight"][0]), 1)
    system = sums["system"][0] * min(1, PRIOR_WORTH / weight) / (scale / SCALE_PER_RMS) ** 2
    held = holding_of(sums, False, 1)[0]
    centre, radius, holding = held["centre"], float(held["radius"]), held["matrix"] / weight
    return Fit(pose, system[:, :6], system[:, 6], scale, oriented, centre, radius, holding)


def _best_motion(prior: Fit, patches: Patches, slacks: list[float], level: bool) -> Floats:
    """Returns the motion that fits the patches and the prior, after one round at each slack."""
    factor = partial(_equations, prior, patches)
    return optimise(factor, np.zeros(6), slacks, free=free_unknowns(level), levers=_levers(prior, patches))


def _equations(prior: Fit, patches: Patches, motion: Floats, slack: float = 0.0) -> Equations:
    """Adds up the normal equations of the patches and of the prior, after a motion."""
    information, gradient = patches.equations(motion, slack)
    return information + prior.information, gradient + prior.gradient + prior.information @ motion


def _fit_after(pose: Floats, prior: Fit, patches: Patches, motion: Floats) -> Fit:
    information, gradient = _equations(prior, patches, motion)
    return replace(prior, pose=pose, information=(information + information.T) / 2, gradient=gradient)


def _levers(prior: Fit, patches: Patches) -> Floats:
    """Returns how far a unit of each motion moves the overlap, from the patches if no voxels have paired up."""
    lever = np.hypot(prior.radius, np.linalg.norm(prior.centre))
    if not prior.holding.any():
        lever = np.abs(patches.centres).max(initial=lever)
    return np.repeat([lever, 1], 3)
