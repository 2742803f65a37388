"""Whether to trust a pose, and why not, in a surveyor's words. docs/method.md says how the limits were set."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from dualreg_cy.core.geometry import Floats

from .hypotheses.hypothesis import Hypothesis, Ranking, ScoredHypothesis
from .options import ATTEMPTS
from .score.evidence import Evidence
from .score.odds import MIN_LEAD, Odds

if TYPE_CHECKING:
    from .terrain.fit import TerrainFit

Verdict = Literal["good", "doubtful", "failed"]

MIN_SCORE = 5.0  # the best pose between unrelated scans seldom reaches this
FAILED_SCORE = 1.0
MIN_OVERLAP = 0.1  # less can be one corner on another, with all else out of both scanners' sight
MIN_MIRROR_MARGIN = -1.0  # a symmetric overlap ties with its reflection, which is no fault
MIN_HOLD_SHARE = 0.004  # of the overlap, resisting the weakest motion; a tunnel's ends give half of this
WEAK_HOLD_SHARE = 0.02  # reported as weakly held, though not an objection
FLAT_HOLD_SHARE = 0.01
MAX_EMPTY_SHARE = 0.08  # of both scans. Crowds, traffic and trees in the wind give half of this
# Two different rounded things can be laid onto each other to within a voxel, but not to within the scanner's noise.
MAX_RESIDUAL_SCATTERS, MAX_RESIDUAL_VOXELS = 5, 0.12
# On terrain. A cell is about the sparser cloud's spacing, and three sigmas must stay well within it.
MAX_SHIFT_SIGMA_CELLS, MAX_TURN_SIGMA_DEG = 0.2, 0.6
MAX_TERRACE_CELLS = 2.0  # narrower ones blur into the slope that they stand for
MAX_HOLD_BY_NOISE = 0.55  # of what holds a direction in plan. Right real pairs have under 0.5, and a cone 0.9


@dataclass(frozen=True)
class Objection:
    reason: str
    others_can_answer: bool  # evidence is only lacking, and a survey's other scans may supply it
    concerns_the_place: bool = True  # False if the place is sure, and only the precision is in doubt


@dataclass(frozen=True)
class WeakDirection:
    kind: Literal["shift", "turn"]
    axis: tuple[float, float, float]  # in the target's frame
    strength: float  # the share of the overlap that resists it; a third is the most


def objections(ranking: Ranking, hypothesis: ScoredHypothesis) -> list[Objection]:
    """Returns every reason not to trust a hypothesis. It is good if there is none."""
    odds, margin, found = hypothesis.odds, ranking.margin_of(hypothesis), []
    if ranking.mirror_margin < MIN_MIRROR_MARGIN:
        reason = "the scans fit better with one of them mirrored; check for swapped or negated axes"
        found.append(Objection(reason, False))
    if hypothesis.terrain:
        found += _terrain_objections(hypothesis, hypothesis.terrain)
    else:
        found += _surface_objections(ranking, hypothesis)
    # A small overlap scores low, but is believed if a full search has found only clearly worse poses.
    is_exhaustive = len(ranking.tried_voxels) == len(ATTEMPTS) and not hypothesis.terrain
    stands_out = is_exhaustive and odds.score >= FAILED_SCORE and odds.needed_lead <= margin < np.inf
    if (odds.score < MIN_SCORE and not stands_out) or hypothesis.evidence.overlap < MIN_OVERLAP:
        reason = (
            "too little distinctive surface agrees; the scans may overlap too little, "
            "show different places, or differ in unit or in scale (see --scale)"
        )
        found.append(Objection(reason, odds.score >= FAILED_SCORE))
    if margin < (MIN_LEAD if found else odds.needed_lead):
        found.append(Objection("a clearly different pose fits almost as well", True))
    return found


def _surface_objections(ranking: Ranking, hypothesis: ScoredHypothesis) -> Iterator[Objection]:
    if is_loose(hypothesis):
        yield Objection(_why_it_is_loose(hypothesis.evidence), True)
    odds, residual = hypothesis.odds, hypothesis.residual
    shares = odds.conflict.shares[list(odds.conflict.is_evident)]
    is_gross = len(shares) == 2 and shares.min() > MAX_EMPTY_SHARE
    if is_gross or odds.may_be_look_alike(ranking.odds_besides(hypothesis)):
        reason = f"{shares.mean():.1%} of the surfaces would stand where the other scanner saw empty space"
        yield Objection(f"{reason}; the place may only look alike, or things may have moved", not is_gross)
    max_residual = max(MAX_RESIDUAL_SCATTERS * ranking.scatter, MAX_RESIDUAL_VOXELS * ranking.tried_voxels[0])
    if len(shares) == 2 and residual > max_residual:
        reason = f"the surfaces lie {residual / ranking.scatter:.0f} times farther apart than the scans' noise explains"
        yield Objection(f"{reason}; they may only be of like shape", True)


def _terrain_objections(hypothesis: ScoredHypothesis, terrain: "TerrainFit") -> Iterator[Objection]:
    if hypothesis.odds.score >= MIN_SCORE and is_loose(hypothesis):
        reason = "the ground has too little shape, or too few points, to hold the pose precisely; a larger scan would"
        yield Objection(reason, True, concerns_the_place=False)
    if terrain.terrace_cells > MAX_TERRACE_CELLS:
        reason = (
            "both scans' heights are rounded so coarsely that gentle slopes have become terraces, "
            "and the pose may be off by half a terrace; export them with finer heights"
        )
        yield Objection(reason, False, concerns_the_place=False)
    if terrain.is_torn:
        reason = "two parts of the ground each fit, at different poses, so one has slid"
        yield Objection(f"{reason}; crop to the part that is stable", False, concerns_the_place=False)


def is_loose(hypothesis: Hypothesis) -> bool:
    """Tells whether the overlap leaves the pose free to slide or turn in some direction."""
    if terrain := hypothesis.terrain:
        if terrain.overlay.precision().noise_share > MAX_HOLD_BY_NOISE and not terrain.has_holding_surfaces:
            return True
        return bool((terrain.sigmas > [np.radians(MAX_TURN_SIGMA_DEG), MAX_SHIFT_SIGMA_CELLS * terrain.cell]).any())
    return bool(hypothesis.evidence.hold < MIN_HOLD_SHARE * hypothesis.evidence.on_surface)


def _why_it_is_loose(evidence: Evidence) -> str:
    if evidence.second_sliding_hold < FLAT_HOLD_SHARE * evidence.on_surface:
        return "the overlap is one flat surface, so the scan can slide along it"
    if evidence.sliding_hold < FLAT_HOLD_SHARE * evidence.on_surface:
        return "the overlap keeps one shape along its length, like a tunnel, so the scan can slide along it"
    return "the overlap is round, so the scan can turn within it"


def verdict_of(odds: Odds, found: list[Objection]) -> Verdict:
    return "good" if not found else "doubtful" if odds.score >= FAILED_SCORE else "failed"


def weak_directions(holding: Floats, level: bool) -> list[WeakDirection]:
    """Returns the shifts and turns that little of the overlap resists. `holding` is that of a `Fit`."""
    first = 2 if level else 0
    strengths, motions = np.linalg.eigh(holding[first:, first:])
    found = []
    for strength, free in zip(strengths[strengths < WEAK_HOLD_SHARE], motions.T, strict=False):
        turn, shift = np.concatenate([np.zeros(first), free]).reshape(2, 3)
        axis = max(turn, shift, key=lambda part: float(part @ part))
        x, y, z = (axis / np.linalg.norm(axis) * np.sign(axis[np.abs(axis).argmax()])).tolist()
        found.append(
            WeakDirection("turn" if turn @ turn >= shift @ shift else "shift", (x, y, z), max(0.0, float(strength)))
        )
    return found
