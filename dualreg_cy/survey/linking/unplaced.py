"""Why a scan or a group is left out: the places that fit it, and what would settle the matter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.text import listed
from dualreg_cy.pairwise.verdict import FAILED_SCORE
from dualreg_cy.survey.entries import PlaceEntry

from .layout import Layout
from .places import Place, in_contention

MORE_OVERLAP = "Add a scan between it and the placed scans that overlaps both"
TELL_APART = "Give its rough pose with --poses, or a shared point with --picks, or scan it with a distinctive object"
OUT_OF_REACH = "matches no placed scan within --max-move of where it arrived. Allow a longer move, or leave that out"
# Describes a scan at a pose in the graph's frame, beside another scan, in the coordinates of the delivery.
Locate = Callable[[int, Floats, int], PlaceEntry]


@dataclass(frozen=True)
class Unplaced:
    reason: str
    places: list[PlaceEntry]  # those that fit about equally well, the best first
    has_look_alike: bool  # it fits, but so do wrong places


def explain_unplaced(layout: Layout, anchor: int, names: Sequence[str], locate: Locate) -> dict[int, Unplaced]:
    found, placed_group = {}, int(layout.groups[anchor])
    for members in map(layout.members, np.setdiff1d(layout.groups, placed_group).tolist()):
        places = layout.places(members, layout.members(placed_group))
        places = in_contention([place for place in places if place.evidence >= FAILED_SCORE and place.is_allowed])
        for scan in members.tolist():
            described = [locate(scan, place.move.motion @ layout.poses[scan], place.beside) for place in places]
            mates = sorted(names[other] for other in members if other != scan)
            it = f"it ties only to {listed(mates)}, and that group" if mates else "it"
            is_limited = scan in layout.too_far or bool(layout.scorer.problem.limit and not places)
            reason = f"{it} {OUT_OF_REACH if is_limited else _why_undecided(places, described)}"
            found[scan] = Unplaced(reason, described, bool(places) and places[0].fits and places[0].may_be_look_alike)
    return found


def _why_undecided(places: list[Place], described: list[PlaceEntry]) -> str:
    if not places:
        return f"matches no placed scan; it may overlap too little, or show another place. {MORE_OVERLAP}"
    best = places[0]
    where = [f"beside {one.beside} at ({', '.join(f'{value:z.1f}' for value in one.station)})" for one in described]
    if len(places) > 1:
        return f"fits {len(places)} places about equally well: {listed(where, separator='; ')}. {TELL_APART}"
    if best.fits and best.may_be_look_alike:
        return f"fits best {where[0]}, but scans of this survey fit wrong places about as well. {TELL_APART}"
    if best.fits:
        return f"fits best {where[0]}, but not once all the others had been placed. {MORE_OVERLAP}"
    if best.conflict.is_two_sided:
        return (
            f"fits best {where[0]}, but {best.conflict.shares.mean():.1%} of the surfaces would stand where a scanner "
            f"saw empty space, so that place may only look alike, or things have moved. {MORE_OVERLAP}"
        )
    reasons = [reason for link in best.links for reason in link.result.reasons] or ["too little surface agrees"]
    return f"fits best {where[0]}, but that is doubtful: {reasons[0]}. {MORE_OVERLAP}"
