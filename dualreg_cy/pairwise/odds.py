"""The log-odds of a pose: its support, less a penalty for what contradicts it. Pairs and surveys both judge by these.

The weights are rounded from a softmax fit (docs/method.md), and the constants are each share's sampling noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.geometry import Floats, Ids

from .evidence import Evidence

SUPPORT_OFFSET = 13  # puts the best pose between unrelated scans near 0
# Two like rooms agree with each other better than a room does with its own doorway. So beyond this, support says
# nothing about which pose is right, and only contradictions count.
FULL_SUPPORT = 14.0
# The share of points in empty space that means nothing: for any scans, and for each voxel's worth of their noise.
IDLE_SHARE, IDLE_SHARE_PER_NOISE = 0.0004, 0.05
IDLE_POINTS = 2  # a small overlap with no such points has proved less than a large one
PENALTY_WEIGHT, GUESSED_PENALTY_WEIGHT = 2.3, 1.5  # a guessed viewpoint sees through places that the scanner never did
GROSS_WEIGHT = 25  # for the lesser side's share: nothing that moves explains a tenth of both scans
ONE_SIDED_GROSS_SHARE = 0.12  # nor does it explain more than this of one scan
# Support beyond the full does count against a rival that is clearly more contradicted, and so is no look-alike.
CLEARLY_MORE_PENALTY, SURPLUS_SUPPORT_SHARE, MAX_SURPLUS_LEAD = 1.0, 0.3, 3.0
# A passer-by or an opened door contradicts one side only. A fully supported rival with no more than that against it
# may be the true pose, however clean the best one is.
MAX_LEAD_BY_MOVED_THINGS = 1.5
SAME_EXCESS = 0.6

MIN_LEAD = 2.0  # over every other pose, for one that nothing contradicts
GUESSED_EXTRA_LEAD = 1.0
LEAD_PER_EXCESS = 0.35  # times excess × (1 + excess): a contradicted pose may be the best of several wrong ones
SURE_SCORE, LEAD_PER_MISSING_SCORE = 6.0, 0.4
# A scene with a well-supported second pose repeats itself, so another place may look the same as well. There a pose
# with this much excess on both sides is believed only if that second pose is contradicted many times more.
REPEATING_SUPPORT = 11.0
LOOK_ALIKE_EXCESS = 1.3
LOOK_ALIKE_RATIO = 15


def support(evidence: Evidence, matches: ArrayLike, oriented: bool, residual: float = 1.0) -> Floats:
    """Overlap alone favours floor on floor, so what counts is surface that holds the pose in place.

    `residual` is a multiple of the scans' noise.
    """
    total = 2 * np.log(np.add(matches, 3)) + np.log((evidence.on_surface + 0.003) / (evidence.near + 0.006))
    total += 0.5 * np.log(evidence.sliding_hold + 3e-4) + 0.8 * np.log(evidence.second_sliding_hold + 1e-3)
    total += 0.8 * np.log(evidence.hold + 2e-4) - (1.0 if oriented else 0.3) * np.log(max(residual, 1))
    total -= (0.7 if oriented else 0.3) * np.log1p(evidence.facing_away / (evidence.near + 0.003) / 0.05)
    return total + SUPPORT_OFFSET


@dataclass(frozen=True)
class Contradiction:
    """How much of each of two sides stands in space that the other side's scanners saw to be empty.

    The sides are counted apart and in logarithms. A passer-by shows on one side only, and another room on both.
    """

    shares: Floats  # (..., 2), of the points that the other side had in sight
    is_evident: tuple[bool, bool]  # whether the other side's viewpoint is
    idle_share: float
    moved_share: float  # the most that passers-by and opened doors could make up

    @classmethod
    def from_sightings(
        cls, sightings: Ids, is_evident: tuple[bool, bool], noise_voxels: float, moved_share: float
    ) -> "Contradiction":
        shares = (sightings[..., 0] + IDLE_POINTS) / (sightings.sum(axis=-1) + IDLE_POINTS)
        return cls(shares, is_evident, IDLE_SHARE + IDLE_SHARE_PER_NOISE * noise_voxels, moved_share)

    @cached_property
    def penalty(self) -> Floats:
        weights = np.where(self.is_evident, PENALTY_WEIGHT, GUESSED_PENALTY_WEIGHT)
        sure = self.shares * self.is_evident
        gross = np.maximum(sure.min(axis=-1), sure.max(axis=-1) - ONE_SIDED_GROSS_SHARE)
        return (weights * np.log1p(self.shares / self.idle_share)).mean(axis=-1) + GROSS_WEIGHT * gross

    @cached_property
    def excesses(self) -> list[float]:
        """Of one pose, in logarithms, by evident viewpoints alone: a guess may rank poses, but never vetoes one."""
        return np.log1p(self.shares / self.idle_share)[list(self.is_evident)].tolist() or [0.0]

    @property
    def excess(self) -> float:
        return sum(self.excesses) / len(self.excesses)

    @property
    def is_two_sided(self) -> bool:
        """As another place is. What came or went shows on one side only."""
        return min(self.excesses) > LOOK_ALIKE_EXCESS

    def differs_by_moved_things(self, other: "Contradiction") -> bool:
        """Whether something that came or went would explain why this one is the worse of the two."""
        is_small = all(self.is_evident) and self.shares.max() < self.moved_share
        return bool(is_small and min(self.excesses) < min(other.excesses) + SAME_EXCESS)


UNSEEN = Contradiction(np.zeros(2), (False, False), 1.0, 0.0)  # where no scanner tells which space was empty


@dataclass(frozen=True)
class Odds:
    support: float
    contradiction: Contradiction

    @cached_property
    def score(self) -> float:
        return min(self.support, FULL_SUPPORT) - float(self.contradiction.penalty)

    def is_cleaner_than(self, rival: "Odds") -> bool:
        return bool(rival.contradiction.penalty > self.contradiction.penalty + CLEARLY_MORE_PENALTY)

    def lead_over(self, rival: "Odds") -> float:
        surplus = SURPLUS_SUPPORT_SHARE * max(0.0, self.support - max(rival.support, FULL_SUPPORT))
        lead = self.score - rival.score + (min(surplus, MAX_SURPLUS_LEAD) if self.is_cleaner_than(rival) else 0.0)
        if rival.support >= FULL_SUPPORT and rival.contradiction.differs_by_moved_things(self.contradiction):
            return min(lead, MAX_LEAD_BY_MOVED_THINGS)
        return lead

    @property
    def needed_lead(self) -> float:
        excess, is_guessed = self.contradiction.excess, not any(self.contradiction.is_evident)
        lead = MIN_LEAD + GUESSED_EXTRA_LEAD * is_guessed + LEAD_PER_EXCESS * excess * (1 + excess)
        return lead + LEAD_PER_MISSING_SCORE * max(0.0, SURE_SCORE - self.score)

    def may_be_look_alike(self, rivals: list["Odds"], ratio: float = LOOK_ALIKE_RATIO, is_alone: bool = False) -> bool:
        """A pair that `is_alone` has no other scan to show that a room is not just an emptier twin of the other."""
        excess = self.contradiction.excess
        alike = [rival.contradiction.excess for rival in rivals if rival.support >= REPEATING_SUPPORT]
        is_contradicted = self.contradiction.is_two_sided or (is_alone and excess > 2 * LOOK_ALIKE_EXCESS)
        return is_contradicted and min(alike, default=np.inf) < excess + np.log(ratio)
