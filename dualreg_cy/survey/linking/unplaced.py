"""Why a scan or a group is left out: the places that fit it, and what would settle the matter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.text import listed
from dualreg_cy.pairwise.verdict import FAILED_SCORE
from dualreg_cy.survey.entries import PlaceEntry

from .layout import Layout
from .places import Place

MORE_OVERLAP = "Add a scan between it and the placed scans that overlaps both"
# Describes a scan at a pose in the graph's frame, beside another scan, in the coordinates of the delivery.
Locate = Callable[[int, Floats, int], PlaceEntry]


@dataclass(frozen=True)
class Unplaced:
    reason: str
    places: list[PlaceEntry]  # those that fit about equally well, the best first
    has_look_alike: bool  # another scan could take its place


def explain_unplaced(layout: Layout, anchor: int, names: Sequence[str], locate: Locate) -> dict[int, Unplaced]:
    found, placed_group = {}, int(layout.groups[anchor])
    for members in map(layout.members, np.setdiff1d(layout.groups, placed_group).tolist()):
        fitting = [place for place in layout.all_places(members, placed_group) if place.odds.score >= FAILED_SCORE]
        places = layout.in_contention(fitting)
        for scan in members.tolist():
            described = [locate(scan, place.motion @ layout.poses[scan], place.beside) for place in places]
            if len(places) < 2 and (alike := layout.look_alikes.get(scan)):
                reason = _why_exchangeable(sorted(names[other] for other in alike))
            else:
                mates = sorted(names[other] for other in members if other != scan)
                reason = why_unplaced(layout, places, described, mates, scan)
            found[scan] = Unplaced(reason, described, scan in layout.look_alikes)
    return found


def _why_exchangeable(look_alikes: list[str]) -> str:
    return (
        f"it looks like {listed(look_alikes)}, as like storeys, rooms or stretches of open ground do, and nothing "
        "tells which belongs where. Scan again with a distinctive object at each place, or name a point that it "
        "shares with --picks"
    )


def why_unplaced(layout: Layout, places: list[Place], described: list[PlaceEntry], mates: list[str], scan: int) -> str:
    it = f"it ties only to {listed(mates)}, and that group" if mates else "it"
    if scan in layout.too_far or (layout.limit and not places):
        return (
            f"{it} matches no placed scan within --max-move of where it arrived. Allow a longer move, or leave that out"
        )
    if not places:
        return f"{it} matches no placed scan; it may overlap too little, or show another place. {MORE_OVERLAP}"
    where = [f"beside {one.beside} at ({', '.join(f'{value:z.1f}' for value in one.station)})" for one in described]
    if len(places) > 1:
        return (
            f"{it} fits {len(places)} places about equally well: {listed(where, separator='; ')}. Add a scan that sees "
            "both it and something that tells these places apart, or scan it again with a distinctive object in view"
        )
    best = places[0]
    if scan in layout.suspects and layout.fits(best) and not best.odds.conflict.is_two_sided:
        return f"{it} fits best {where[0]}, but it had another place beside scans that are left out too. {MORE_OVERLAP}"
    if layout.fits(best) or (best.odds.support > best.odds.score + layout.needed_lead(best)):
        share = best.odds.conflict.shares.mean()
        return (
            f"{it} fits best {where[0]}, but {share:.1%} of the surfaces would stand where a scanner saw empty space, "
            f"so that place may only look alike, or things have moved. {MORE_OVERLAP}"
        )
    reasons = [reason for link in best.links for reason in link.result.reasons] or ["too little surface agrees"]
    return f"{it} fits best {where[0]}, but that is doubtful: {reasons[0]}. {MORE_OVERLAP}"
