"""Measures how well two surfaces agree at each of several poses, and how firmly they hold it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dualreg_cy._kernels.holding import holding_of
from dualreg_cy._kernels.plane_icp import SUMS_DTYPE
from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.surface import Surface
from dualreg_cy.pairwise.refine.icp import alignment_of


@dataclass(frozen=True)
class Sampling:
    """How densely and how strictly two surfaces are compared. Lengths are in their voxels."""

    points: int  # sampled from each surface
    reach: float  # within which a point has a partner
    scale: float  # beyond which a residual is discounted


@dataclass(frozen=True)
class Evidence:
    """Each array has an entry for each pose, which is a share of a cloud's surface, averaged over the two clouds."""

    overlap: Floats  # the larger of the two clouds' shares that have the other within reach
    near: Floats  # has the other cloud within reach
    on_surface: Floats  # near, and lying on the other's surface with the same normal
    facing_away: Floats  # near, but seen from opposite sides
    sliding_hold: Floats  # how much surface resists a shift in the weakest direction
    second_sliding_hold: Floats  # and in the next weakest
    hold: Floats  # the same over shifts and turns

    def __getitem__(self, chosen: Any) -> "Evidence":
        return Evidence(*(getattr(self, entry.name)[chosen] for entry in fields(self)))


def gather_evidence(
    surfaces: tuple[Surface, Surface], poses: Floats, sampling: Sampling, level: bool, threads: int
) -> Evidence:
    """Compares a sample of each surface with the other at every pose, and averages the two directions."""
    samples, found = [surface.sample(sampling.points) for surface in surfaces], []
    for sample, other, moves in zip(samples, surfaces[::-1], (poses, np.linalg.inv(poses)), strict=True):
        alignment = alignment_of(sample, other, moves, threads)
        found.append(alignment.measure(reach=sampling.reach * other.voxel, scale=sampling.scale * other.voxel))
    sums = np.concatenate([one.view(np.float64) for one in found]).view(SUMS_DTYPE)
    held = holding_of(sums, level, threads)
    counts = [sums[name] for name in ("near", "weight", "facing_away")]
    counts += [held[name] for name in ("sliding_hold", "second_sliding_hold", "hold")]
    ours, theirs = (np.reshape(counts, (-1, 2, len(poses))) / [[len(one.points)] for one in samples]).swapaxes(0, 1)
    return Evidence(np.maximum(ours[0], theirs[0]), *(ours + theirs) / 2)
