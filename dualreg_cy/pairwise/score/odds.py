"""The log-odds of a pose: its support, less a penalty for conflicts with free space. Pairs and surveys share them.

The weights are rounded from a softmax fit (docs/method.md), and the constants are each share's sampling noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.geometry import Floats

from .evidence import Evidence
from .free_space import LOOK_ALIKE_EXCESS, MOVED_THING_PENALTY, FreeSpaceConflict

SUPPORT_OFFSET = 13  # puts the best pose between unrelated scans near 0
# Two like rooms agree with each other better than a room does with its own doorway. So beyond this, support says
# nothing about which pose is right, and only free space counts.
FULL_SUPPORT = 14.0
# Support beyond the full does count against another pose that has clearly more conflict, and so is no look-alike.
CLEARLY_MORE_PENALTY, SURPLUS_SUPPORT_SHARE, MAX_SURPLUS_LEAD = 1.0, 0.3, 3.0

MIN_LEAD = 2.0  # over every other pose, for one without conflict
GUESSED_EXTRA_LEAD = 1.0
LEAD_PER_EXCESS = 0.35  # times excess × (1 + excess): a pose with conflict may be the best of several wrong ones
SURE_SCORE, LEAD_PER_MISSING_SCORE = 6.0, 0.4
# A scene with a well-supported second pose repeats itself, so another place may look the same as well. There a pose
# with this much excess on both sides is believed only if that second pose has many times more conflict.
REPEATING_SUPPORT = 11.0
LOOK_ALIKE_RATIO = 15


def support(evidence: Evidence, matches: ArrayLike, oriented: bool, residual: float = 1.0) -> Floats:
    """Returns the log-odds that the agreement of two surfaces gives each pose, before free space is considered.

    Overlap alone would favour floor on floor, so what counts is surface that holds the pose in place. `matches` is how
    many feature matches each pose fits, and `residual` is in multiples of the scans' noise.
    """
    total = 2 * np.log(np.add(matches, 3)) + np.log((evidence.on_surface + 0.003) / (evidence.near + 0.006))
    total += 0.5 * np.log(evidence.sliding_hold + 3e-4) + 0.8 * np.log(evidence.second_sliding_hold + 1e-3)
    total += 0.8 * np.log(evidence.hold + 2e-4) - (1.0 if oriented else 0.3) * np.log(max(residual, 1))
    total -= (0.7 if oriented else 0.3) * np.log1p(evidence.facing_away / (evidence.near + 0.003) / 0.05)
    return total + SUPPORT_OFFSET


@dataclass(frozen=True)
class Odds:
    support: float
    conflict: FreeSpaceConflict

    @cached_property
    def score(self) -> float:
        return min(self.support, FULL_SUPPORT) - float(self.conflict.penalty)

    def is_cleaner_than(self, other: "Odds") -> bool:
        return bool(other.conflict.penalty > self.conflict.penalty + CLEARLY_MORE_PENALTY)

    def lead_over(self, other: "Odds") -> float:
        """Returns the difference of the scores, adjusted where full support or a moved object hides a difference."""
        surplus = SURPLUS_SUPPORT_SHARE * max(0.0, self.support - max(other.support, FULL_SUPPORT))
        lead = self.score - other.score + (min(surplus, MAX_SURPLUS_LEAD) if self.is_cleaner_than(other) else 0.0)
        if other.support >= FULL_SUPPORT and other.conflict.differs_by_moved_things(self.conflict):
            return min(lead, MOVED_THING_PENALTY)
        return lead

    @property
    def needed_lead(self) -> float:
        """The margin that this pose needs over all others, which grows with its conflict and as its score falls."""
        excess, is_guessed = self.conflict.excess, not any(self.conflict.is_evident)
        lead = MIN_LEAD + GUESSED_EXTRA_LEAD * is_guessed + LEAD_PER_EXCESS * excess * (1 + excess)
        return lead + LEAD_PER_MISSING_SCORE * max(0.0, SURE_SCORE - self.score)

    def may_be_look_alike(self, others: list["Odds"]) -> bool:
        """Tells whether this pose conflicts with free space in a scene that repeats, and so may be a similar place.

        One side's conflict can be enough, since one room may be an emptier twin of the other.
        """
        excess = self.conflict.excess
        alike = [other.conflict.excess for other in others if other.support >= REPEATING_SUPPORT]
        has_conflict = self.conflict.is_two_sided or excess > 2 * LOOK_ALIKE_EXCESS
        return has_conflict and min(alike, default=np.inf) < excess + np.log(LOOK_ALIKE_RATIO)
