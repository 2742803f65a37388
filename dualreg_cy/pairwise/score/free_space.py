"""Counts the points of one scan that stand where the other's scanner saw free space, and what that costs a pose."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, inverses
from dualreg_cy.features.view import View

MARGIN_NOISES = 6
MARGIN_VOXELS = 0.04  # the error that alignment on the voxels leaves
# The share of points in free space that a true pose has too: for any scans, and for each voxel's worth of their noise.
IDLE_SHARE, IDLE_SHARE_PER_NOISE = 0.0004, 0.05
IDLE_POINTS = 2  # a small overlap with no such points has proved less than a large one
PENALTY_WEIGHT, GUESSED_PENALTY_WEIGHT = 2.3, 1.5  # a guessed viewpoint sees through places that the scanner never did
GROSS_WEIGHT = 25  # for the lesser side's share: nothing that moves explains a tenth of both scans
ONE_SIDED_GROSS_SHARE = 0.12  # nor does it explain more than this of one scan
# A passer-by or an opened door conflicts on one side only. A fully supported pose with no more than that against it
# may be the true pose, however clean the best one is.
MOVED_THING_PENALTY = 1.5
SAME_EXCESS = 0.6  # two excesses that are closer than this are alike
LOOK_ALIKE_EXCESS = 1.3  # on both sides, it is more than a true pose usually has


def free_space_margin(noise: float, voxel: float) -> float:
    """Returns how far in front of what one scanner saw a point of the other must be, to stand in free space."""
    return MARGIN_NOISES * noise + MARGIN_VOXELS * voxel


def free_space_counts(source: View, target: View, poses: Floats, margin: float, most: int | None, threads: int) -> Ids:
    """Returns (K, 2, 2): for each pose, and for source and target, how many probes stand in free space and not."""
    forward = target.count(source.probes[:most], poses, margin, threads)
    back = source.count(target.probes[:most], inverses(poses), margin, threads)
    return np.hstack([forward, back]).reshape(-1, 2, 2)


@dataclass(frozen=True)
class FreeSpaceConflict:
    """How much of each of two sides stands in space that the other side's scanners saw to be empty.

    The sides are counted apart and in logarithms. A passer-by shows on one side only, and another room on both.
    """

    shares: Floats  # (..., 2), of the points that the other side had in sight
    is_evident: tuple[bool, bool]  # whether the other side's viewpoint is known, and not guessed
    idle_share: float  # the share that noise alone explains
    moved_share: float  # the most that passers-by and opened doors could make up

    @classmethod
    def from_counts(
        cls, counts: Ids, is_evident: tuple[bool, bool], noise_voxels: float, moved_share: float
    ) -> "FreeSpaceConflict":
        shares = (counts[..., 0] + IDLE_POINTS) / (counts.sum(axis=-1) + IDLE_POINTS)
        return cls(shares, is_evident, IDLE_SHARE + IDLE_SHARE_PER_NOISE * noise_voxels, moved_share)

    @classmethod
    def stacked(cls, conflicts: list["FreeSpaceConflict"]) -> "FreeSpaceConflict":
        """Returns many conflicts as one, whose penalties are computed at once."""
        rows = np.reshape(
            [(*one.shares, *one.is_evident, one.idle_share, one.moved_share) for one in conflicts], (-1, 6)
        )
        return cls(rows[:, :2], cast(Any, rows[:, 2:4] > 0), cast(Any, rows[:, 4:5]), cast(Any, rows[:, 5]))

    @cached_property
    def penalty(self) -> Floats:
        return self.penalty_beyond((0.0, 0.0))

    def penalty_beyond(self, usual: tuple[float, float]) -> Floats:
        """Returns the log-odds lost, if true poses have the `usual` shares on their cleaner side and on the other."""
        idle = self.idle_share + np.where(self.shares <= self.shares[..., ::-1], *usual)
        weights = np.where(self.is_evident, PENALTY_WEIGHT, GUESSED_PENALTY_WEIGHT)
        sure = self.shares * self.is_evident
        gross = np.maximum(sure.min(axis=-1), sure.max(axis=-1) - ONE_SIDED_GROSS_SHARE)
        return (weights * np.log1p(self.shares / idle)).mean(axis=-1) + GROSS_WEIGHT * gross

    def penalty_among_moving_things(self, usual: tuple[float, float]) -> Floats:
        """Returns the same, but bounds the cost of one side's conflict if a moved object could explain it."""
        cleaner = replace(self, shares=np.minimum(self.shares, self.shares[..., ::-1])).penalty_beyond(usual)
        may_have_moved = np.all(self.is_evident, axis=-1) & (self.shares.max(axis=-1) < self.moved_share)
        return np.minimum(self.penalty_beyond(usual), np.where(may_have_moved, cleaner + MOVED_THING_PENALTY, np.inf))

    @cached_property
    def excesses(self) -> list[float]:
        """The logarithm of each side's share over the idle one. Guessed viewpoints are left out: they veto no pose."""
        return np.log1p(self.shares / self.idle_share)[list(self.is_evident)].tolist() or [0.0]

    @property
    def excess(self) -> float:
        return sum(self.excesses) / len(self.excesses)

    @property
    def is_two_sided(self) -> bool:
        """Both sides are in conflict, as at a wrong place. An object that came or went shows on one side only."""
        return min(self.excesses) > LOOK_ALIKE_EXCESS

    def differs_by_moved_things(self, other: "FreeSpaceConflict") -> bool:
        """Tells whether an object that came or went would explain why this conflict is worse than the other."""
        is_small = all(self.is_evident) and self.shares.max() < self.moved_share
        return bool(is_small and min(self.excesses) < min(other.excesses) + SAME_EXCESS)


NO_CONFLICT = FreeSpaceConflict(np.zeros(2), (False, False), 1.0, 0.0)  # no scanner tells which space was free
