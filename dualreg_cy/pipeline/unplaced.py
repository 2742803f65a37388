"""Why a scan or a group is left out: the places that fit it, and what would settle the matter."""

from dualreg_cy.core.geometry import Ids
from dualreg_cy.pairwise.verdict import FAILED_SCORE
from dualreg_cy.results.survey import OpenPlace
from dualreg_cy.survey.linking.places import Place
from dualreg_cy.survey.solve import Solution

MAX_NAMED = 5
MORE_OVERLAP = "Add a scan between it and the placed scans that overlaps both"


def open_places(solution: Solution, scans: Ids, placed_group: int) -> list[Place]:
    """The best place among the placed scans, and those that it does not clearly beat."""
    places = [place for place in solution.layout.all_places(scans, placed_group) if place.odds.score >= FAILED_SCORE]
    return solution.layout.in_contention(places)


def why_exchangeable(look_alikes: list[str]) -> str:
    return (
        f"it looks like {_listed(look_alikes)}, as like storeys, rooms or stretches of open ground do, and nothing "
        "tells which belongs where. Scan again with a distinctive object at each place, or name a point that it "
        "shares with --picks"
    )


def why_unplaced(
    solution: Solution, places: list[Place], described: list[OpenPlace], mates: list[str], scan: int
) -> str:
    it = f"it ties only to {_listed(mates)}, and that group" if mates else "it"
    if scan in solution.layout.too_far or (solution.layout.limit and not places):
        return (
            f"{it} matches no placed scan within --max-move of where it arrived. Allow a longer move, or leave that out"
        )
    if not places:
        return f"{it} matches no placed scan; it may overlap too little, or show another place. {MORE_OVERLAP}"
    where = [f"beside {one.beside} at ({', '.join(f'{value:z.1f}' for value in one.station)})" for one in described]
    if len(places) > 1:
        return (
            f"{it} fits {len(places)} places about equally well: {_listed(where, '; ')}. Add a scan that sees both it "
            "and something that tells these places apart, or scan it again with a distinctive object in view"
        )
    best = places[0]
    if scan in solution.layout.suspects and solution.layout.fits(best) and not best.odds.conflict.is_two_sided:
        return f"{it} fits best {where[0]}, but it had another place beside scans that are left out too. {MORE_OVERLAP}"
    if solution.layout.fits(best) or (best.odds.support > best.odds.score + solution.layout.needed_lead(best)):
        share = best.odds.conflict.shares.mean()
        return (
            f"{it} fits best {where[0]}, but {share:.1%} of the surfaces would stand where a scanner saw empty space, "
            f"so that place may only look alike, or things have moved. {MORE_OVERLAP}"
        )
    reasons = [reason for link in best.links for reason in link.result.reasons] or ["too little surface agrees"]
    return f"{it} fits best {where[0]}, but that is doubtful: {reasons[0]}. {MORE_OVERLAP}"


def _listed(names: list[str], separator: str = ", ") -> str:
    return separator.join(names[:MAX_NAMED]) + (f" and {len(names) - MAX_NAMED} more" if len(names) > MAX_NAMED else "")
