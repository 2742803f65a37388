"""Whether to trust a pose, and why not, in a surveyor's words. docs/method.md says how the limits were set."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dualreg_cy.core.geometry import Floats

from .contest import BestPose

Verdict = Literal["good", "doubtful", "failed"]

MIN_SCORE = 5.0  # the best pose between unrelated scans seldom reaches this
FAILED_SCORE = 1.0
MIN_MARGIN = 4.0  # log-odds over the best different pose
# A pose must not just scrape past every limit, so what it lacks elsewhere adds to the margin that it needs.
MARGIN_PER_MISSING_SCORE = 0.5
MARGIN_AT_FULL_CONFLICT = 3.0
MIN_OVERLAP = 0.1  # less can be one corner on another, with all else out of both scanners' sight
MIN_MIRROR_MARGIN = -1.0  # a symmetric overlap ties with its reflection, which is no fault
MIN_HOLD_SHARE = 0.004  # of the overlap, resisting the weakest motion; a tunnel's ends give half of this
WEAK_HOLD_SHARE = 0.02  # reported as weakly held, though not an objection
# Some points always seem to stand in the other scanner's line of sight: passers-by, and more in rough scenes.
CONFLICT_ALLOWANCE = 0.002
CONFLICT_PER_ROUGHNESS = 0.13
ESTIMATED_VIEW_LENIENCY = 2  # an estimated viewpoint sees through places that the scanner never did
FLAT_HOLD_SHARE = 0.01


@dataclass(frozen=True)
class Objection:
    reason: str
    loops_can_answer: bool  # a lack of evidence, which other scans may supply; else it is evidence against


@dataclass(frozen=True)
class WeakDirection:
    kind: Literal["shift", "turn"]
    axis: tuple[float, float, float]  # in the target's frame
    strength: float  # the share of the overlap that resists it; a third is the most


def objections(best: BestPose) -> list[Objection]:
    evidence, found = best.evidence, []
    if best.mirror_margin < MIN_MIRROR_MARGIN:
        found.append(
            Objection("the scans fit better with one of them mirrored; check for swapped or negated axes", False)
        )
    if evidence.hold < MIN_HOLD_SHARE * evidence.on_surface:
        if evidence.second_sliding_hold < FLAT_HOLD_SHARE * evidence.on_surface:
            found.append(Objection("the overlap is one flat surface, so the scan can slide along it", False))
        elif evidence.sliding_hold < FLAT_HOLD_SHARE * evidence.on_surface:
            found.append(
                Objection(
                    "the overlap keeps one shape along its length, like a tunnel, so the scan can slide along it", False
                )
            )
        else:
            found.append(Objection("the overlap is round, so the scan can turn within it", False))
    allowance = CONFLICT_ALLOWANCE + CONFLICT_PER_ROUGHNESS * (evidence.near - evidence.on_surface)
    conflict = float(evidence.seen_through / (allowance * (1 if best.oriented else ESTIMATED_VIEW_LENIENCY)))
    if conflict > 1:
        reason = f"{evidence.seen_through:.1%} of the surfaces would stand where the other scanner saw empty space"
        found.append(Objection(f"{reason}; the place may only look alike, or things may have moved", False))
    needed = MIN_MARGIN + MARGIN_AT_FULL_CONFLICT * min(conflict, 1)
    needed += MARGIN_PER_MISSING_SCORE * max(0, MIN_SCORE - best.score)
    # A small overlap scores low, but is believed if a full search has found only clearly worse rivals.
    stands_out = best.is_exhaustive and best.score >= FAILED_SCORE and needed <= best.margin < np.inf
    if (best.score < MIN_SCORE and not stands_out) or evidence.overlap < MIN_OVERLAP:
        reason = (
            "too little distinctive surface agrees; the scans may overlap too little, "
            "show different places or differ in unit"
        )
        found.append(Objection(reason, best.score >= FAILED_SCORE))
    if best.margin < (MIN_MARGIN if found else needed):
        found.append(Objection("a clearly different pose fits almost as well", True))
    return found


def verdict_of(best: BestPose, found: list[Objection]) -> Verdict:
    return "good" if not found else "doubtful" if best.score >= FAILED_SCORE else "failed"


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
