"""Whether to trust a pose, and why not, in a surveyor's words. docs/method.md says how the limits were set."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dualreg_cy.core.geometry import Floats

from .attempts import ATTEMPTS
from .contest import Contender, Ranking
from .evidence import Evidence
from .odds import MIN_LEAD, Odds
from .scrutiny import Finalist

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
    others_can_answer: bool  # a lack of evidence, which other scans may supply; else it is evidence against
    concerns_the_place: bool = True  # else the place is not in doubt, but the pose is not precise


@dataclass(frozen=True)
class WeakDirection:
    kind: Literal["shift", "turn"]
    axis: tuple[float, float, float]  # in the target's frame
    strength: float  # the share of the overlap that resists it; a third is the most


def objections(ranking: Ranking, contender: Contender) -> list[Objection]:
    evidence, odds, margin = contender.finalist.evidence, contender.odds, ranking.margin_of(contender)
    found = []
    if ranking.mirror_margin < MIN_MIRROR_MARGIN:
        reason = "the scans fit better with one of them mirrored; check for swapped or negated axes"
        found.append(Objection(reason, False))
    ground = contender.finalist.ground
    if ground and odds.score >= MIN_SCORE and is_loose(contender.finalist):
        reason = "the ground has too little shape, or too few points, to hold the pose precisely; a larger scan would"
        found.append(Objection(reason, True, concerns_the_place=False))
    elif not ground and is_loose(contender.finalist):
        found.append(Objection(_why_it_is_loose(evidence), True))
    if ground and ground.terrace_cells > MAX_TERRACE_CELLS:
        reason = (
            "both scans' heights are rounded so coarsely that gentle slopes have become terraces, "
            "and the pose may be off by half a terrace; export them with finer heights"
        )
        found.append(Objection(reason, False, concerns_the_place=False))
    if ground and ground.is_torn:
        reason = (
            "two parts of the ground each fit, at different poses, so one has slid; crop to the part that is stable"
        )
        found.append(Objection(reason, False, concerns_the_place=False))
    shares = odds.contradiction.shares[list(odds.contradiction.is_evident)]
    rivals = [other.odds for other in ranking.contenders if other is not contender]
    if (is_gross := len(shares) == 2 and shares.min() > MAX_EMPTY_SHARE) or odds.may_be_look_alike(
        rivals, is_alone=True
    ):
        reason = f"{shares.mean():.1%} of the surfaces would stand where the other scanner saw empty space"
        found.append(Objection(f"{reason}; the place may only look alike, or things may have moved", not is_gross))
    residual, voxel = contender.finalist.residual, ranking.tried_voxels[0]
    if len(shares) == 2 and residual > max(MAX_RESIDUAL_SCATTERS * ranking.scatter, MAX_RESIDUAL_VOXELS * voxel):
        reason = f"the surfaces lie {residual / ranking.scatter:.0f} times farther apart than the scans' noise explains"
        found.append(Objection(f"{reason}; they may only be of like shape", True))
    # A small overlap scores low, but is believed if a full search has found only clearly worse rivals.
    is_exhaustive = len(ranking.tried_voxels) == len(ATTEMPTS) and not ground
    stands_out = is_exhaustive and odds.score >= FAILED_SCORE and odds.needed_lead <= margin < np.inf
    if (odds.score < MIN_SCORE and not stands_out) or evidence.overlap < MIN_OVERLAP:
        reason = (
            "too little distinctive surface agrees; the scans may overlap too little, "
            "show different places, or differ in unit or in scale (see --scale)"
        )
        found.append(Objection(reason, odds.score >= FAILED_SCORE))
    if margin < (MIN_LEAD if found else odds.needed_lead):
        found.append(Objection("a clearly different pose fits almost as well", True))
    return found


def is_loose(finalist: Finalist) -> bool:
    if ground := finalist.ground:
        if ground.overlay.precision().noise_share > MAX_HOLD_BY_NOISE and not ground.has_holding_surfaces:
            return True
        return bool((ground.sigmas > [np.radians(MAX_TURN_SIGMA_DEG), MAX_SHIFT_SIGMA_CELLS * ground.cell]).any())
    return bool(finalist.evidence.hold < MIN_HOLD_SHARE * finalist.evidence.on_surface)


def _why_it_is_loose(evidence: Evidence) -> str:
    if evidence.second_sliding_hold < FLAT_HOLD_SHARE * evidence.on_surface:
        return "the overlap is one flat surface, so the scan can slide along it"
    if evidence.sliding_hold < FLAT_HOLD_SHARE * evidence.on_surface:
        return "the overlap keeps one shape along its length, like a tunnel, so the scan can slide along it"
    return "the overlap is round, so the scan can turn within it"


def verdict_of(odds: Odds, found: list[Objection]) -> Verdict:
    return "good" if not found else "doubtful" if odds.score >= FAILED_SCORE else "failed"


def weak_directions(holding: Floats, level: bool) -> list[WeakDirection]:
    """From a holding matrix divided by the overlap's weight."""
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
