"""A pose aligned finely and judged at the scanner's precision, where the things that tell like places apart show."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, inverses
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.features.view import View

from .evidence import Evidence
from .fine import VoxelPose, align_voxels
from .patches import patch_heights
from .residuals import rms

if TYPE_CHECKING:
    from .terrain.ground import Ground

MAX_FACING_AWAY = 0.4  # of the overlap; with more, a viewpoint is wrong and the normals' signs mean nothing
RESIDUAL_PROBES = 200
MIN_NOISE_VOXELS = 1e-3  # exact data is still thinned
MARGIN_NOISES = 6
MARGIN_VOXELS = 0.04  # what alignment on the voxels leaves


@dataclass(frozen=True)
class Finalist:
    aligned: VoxelPose
    evidence: Evidence
    residual: float
    ground: "Ground | None" = None  # on terrain, the fit that gave the pose


def scrutinise(
    source: OrientedScan, target: OrientedScan, start: Floats, evidence: Evidence, level: bool, threads: int
) -> Finalist:
    oriented = bool(evidence.facing_away < MAX_FACING_AWAY * evidence.near)
    aligned = align_voxels(source.judging, target.judging, start, oriented, level, threads)
    residual = rms(patch_heights(source, target, aligned.pose, RESIDUAL_PROBES, oriented, threads))
    return Finalist(aligned, evidence, source.scales.voxel if residual is None else residual)


def own_noise(source: View, target: View, voxel: float) -> float:
    return max(float(np.hypot(source.noise, target.noise)), MIN_NOISE_VOXELS * voxel)


def margin_for(noise: float, voxel: float) -> float:
    """How far in front of what one scanner saw a point of the other must be, to stand in empty space."""
    return MARGIN_NOISES * noise + MARGIN_VOXELS * voxel


def sightings(
    source: View, target: View, poses: Floats, margin: float, most: int | None = None, threads: int = 1
) -> Ids:
    """(K, 2, 2): of the source's probes and then of the target's, how many stand in empty space and how many not."""
    forward = target.count(source.probes[:most], poses, margin, threads)
    back = source.count(target.probes[:most], inverses(poses), margin, threads)
    return np.hstack([forward, back]).reshape(-1, 2, 2)
