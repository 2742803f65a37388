"""What the two clouds say for and against each of several poses."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dualreg_cy._kernels.holding import holding_of
from dualreg_cy._kernels.plane_icp import SUMS_DTYPE, Alignment
from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.surface import Sample, Surface

MIN_NORMAL_COS = 0.75  # partners whose normals differ by more than 41° lie on different surfaces
_UNCHANGED = np.eye(6)


@dataclass(frozen=True)
class Sampling:
    """How closely to look. Lengths are in voxels of the surfaces."""

    points: int
    reach: float
    scale: float


@dataclass(frozen=True)
class Evidence:
    """One entry a pose. Shares are of a cloud's surface, and are means over the two clouds."""

    overlap: Floats  # the larger of the two clouds' shares that have the other within reach
    near: Floats
    on_surface: Floats  # near, and lying on the other's surface with the same normal
    facing_away: Floats  # near, but seen from opposite sides
    sliding_hold: Floats  # how much surface resists a shift in the weakest direction
    second_sliding_hold: Floats  # and in the next weakest
    hold: Floats  # the same over shifts and turns

    def __getitem__(self, chosen: Any) -> "Evidence":
        return Evidence(*(getattr(self, entry.name)[chosen] for entry in fields(self)))


def align(sample: Sample, target: Surface, poses: Floats, threads: int, oriented: bool = False) -> Alignment:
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


def gather_evidence(
    surfaces: tuple[Surface, Surface],
    poses: Floats,
    sampling: Sampling,
    level: bool,
    threads: int,
) -> Evidence:
    samples, found = [surface.sample(sampling.points) for surface in surfaces], []
    for sample, other, moves in zip(samples, surfaces[::-1], (poses, np.linalg.inv(poses)), strict=True):
        alignment = align(sample, other, moves, threads)
        found.append(alignment.measure(reach=sampling.reach * other.voxel, scale=sampling.scale * other.voxel))
    sums = np.concatenate([one.view(np.float64) for one in found]).view(SUMS_DTYPE)
    held = holding_of(sums, level, threads)
    counts = [sums[name] for name in ("near", "weight", "facing_away")]
    counts += [held[name] for name in ("sliding_hold", "second_sliding_hold", "hold")]
    ours, theirs = (np.reshape(counts, (-1, 2, len(poses))) / [[len(one.points)] for one in samples]).swapaxes(0, 1)
    return Evidence(np.maximum(ours[0], theirs[0]), *(ours + theirs) / 2)


def pivot_changes(pivots: Floats) -> Floats:
    """Take a gradient in (turn about the origin, shift) to one for turns about each pivot."""
    change, (x, y, z) = np.zeros((len(pivots), 6, 6)) + _UNCHANGED, pivots.T
    change[:, 0, 4], change[:, 1, 5], change[:, 2, 3] = z, x, y
    change[:, 1, 3], change[:, 2, 4], change[:, 0, 5] = -z, -x, -y
    return change


def about(matrices: Floats, pivots: Floats) -> Floats:
    """Quadratic forms in (turn about the origin, shift), restated for turns about each pivot."""
    change = pivot_changes(pivots)
    return change @ matrices @ change.transpose(0, 2, 1)
