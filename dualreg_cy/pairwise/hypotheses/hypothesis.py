"""A candidate pose with the evidence for it, and the ranking of a pair's candidates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.pairwise.refine.icp import VoxelPose
from dualreg_cy.pairwise.score.evidence import Evidence
from dualreg_cy.pairwise.score.odds import Odds

if TYPE_CHECKING:
    from dualreg_cy.pairwise.terrain.fit import TerrainFit


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A pose that has been aligned and measured at the scanner's precision, where similar places differ."""

    aligned: VoxelPose
    evidence: Evidence
    residual: float  # the RMS distance between the two scans' smooth surfaces
    terrain: "TerrainFit | None"  # the fit that gave the pose, if the pair is terrain

    @property
    def pose(self) -> Floats:
        return self.aligned.pose

    def scored(self, odds: Odds) -> "ScoredHypothesis":
        return ScoredHypothesis(self.aligned, self.evidence, self.residual, self.terrain, odds)


@dataclass(frozen=True, eq=False)
class ScoredHypothesis(Hypothesis):
    """A hypothesis with its odds. Those depend on the pair's noise, which later hypotheses may revise."""

    odds: Odds


@dataclass(frozen=True)
class Ranking:
    hypotheses: list[ScoredHypothesis]  # clearly different poses, the best first
    mirror_margin: float  # the best pose's lead over the best reflection
    noise: float  # how far apart the surfaces of the true pose are expected to lie
    tried_voxels: tuple[float, ...]  # of each attempt so far
    scatter: float  # the noise that the scans show by themselves; `noise` may be more

    @property
    def best(self) -> ScoredHypothesis:
        return self.hypotheses[0]

    def odds_besides(self, hypothesis: ScoredHypothesis) -> list[Odds]:
        return [other.odds for other in self.hypotheses if other is not hypothesis]

    def margin_of(self, hypothesis: ScoredHypothesis) -> float:
        """Returns a hypothesis's lead over the best of the others, which is infinite if there is no other."""
        return min(map(hypothesis.odds.lead_over, self.odds_besides(hypothesis)), default=np.inf)
