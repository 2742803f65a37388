"""A candidate scale, and the interface of what proposes such candidates."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.cloud_facts import FoundScale
from dualreg_cy.features.loaded import Loaded

SAME_SCALE = 0.03  # scales that differ by less are one answer


@dataclass(frozen=True)
class ScaleHypothesis:
    transform: Floats  # between the files' coordinates, with the scale
    pose: Floats  # the same, between the working frames in which it was found
    scale: float
    score: float
    is_held: bool  # the overlap resists a change of scale. A corner or a cone fits itself at any

    def differs_from(self, other: "ScaleHypothesis") -> bool:
        return bool(abs(np.log(self.scale / other.scale)) > SAME_SCALE)


class ScaleSource(Protocol):
    def hypotheses(self) -> list[ScaleHypothesis]:
        """Searches over scales, and returns the scored poses that it finds, in any order."""

    def refined(self, hypothesis: ScaleHypothesis) -> ScaleHypothesis:
        """Fits a hypothesis's scale at full resolution, and leaves its score as it is."""


def at_scale(source: Loaded, scale: float, found: FoundScale | None = None) -> Loaded:
    frame = replace(source.facts.frame, scale=scale)
    return replace(source, facts=replace(source.facts, frame=frame, found_scale=found))
