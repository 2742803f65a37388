"""How far a pose may put a scan from where it is expected."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Flags, Floats, lengths


@dataclass(frozen=True)
class MoveLimit:
    """The source's `centre` must end within `farthest` of a `place` in the target."""

    centre: Floats
    place: Floats
    farthest: float

    def move_of(self, poses: Floats) -> Floats:
        return lengths(poses[..., :3, :3] @ self.centre + poses[..., :3, 3] - self.place)

    def allows(self, poses: Floats, slack: float = 0.0) -> Flags:
        return np.asarray(self.move_of(poses) <= self.farthest + slack)

    def allows_matches(self, sources: Floats, targets: Floats, slack: float) -> Flags:
        """Whatever the turn, a point keeps its distance from the centre."""
        return np.abs(lengths(sources - self.centre) - lengths(targets - self.place)) <= self.farthest + slack
