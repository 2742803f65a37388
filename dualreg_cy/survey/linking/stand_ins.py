"""Scans whose place another scan could take. Of several like landings, any one would fit the flight of stairs."""

from collections import defaultdict
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy.core.geometry import Floats, Ids
from dualreg_cy.pairwise.score.free_space import LOOK_ALIKE_EXCESS, FreeSpaceConflict
from dualreg_cy.pairwise.score.odds import FULL_SUPPORT

from .layout import Layout
from .links import Link, gaps_at

MIN_SHARED_VIEW = 0.75  # of each of two scans; with less, one is a neighbour and no stand-in
BARE_SHARED_VIEW = 0.92  # furniture would hide more, so nothing shows that the two are of one room
MAX_STAND_INS = 8  # that are tried for a scan
# Where this share of the scans with look-alikes have stand-ins, the others lack one only by chance.
HOPELESS_SHARE = 1 / 3
# Between two scanners, in tripod heights: the tripod has not been moved; no operator moves it so little; one landing.
UNMOVED_GAP, SAME_SPOT_GAP, NEAR_GAP = 0.01, 0.4, 1.5


def look_alikes(layout: Layout) -> dict[int, list[Link]]:
    """For each tied scan that is not held, its links to scans that show the same and are not placed there."""
    strong = [link for link in layout.links if _is_strong(link)]
    found, sizes = defaultdict(list), np.bincount(layout.groups)[layout.groups]
    for link, gap in zip(strong, gaps_at(layout.poses, strong), strict=True):
        is_elsewhere = layout.groups[link.source] != layout.groups[link.target] or gap > layout.tolerances.other_place
        if is_elsewhere and layout.judge.shared_view(link, layout.tolerances) > MIN_SHARED_VIEW:
            for end in (link.source, link.target):
                found[end].append(link)
    return {scan: found[scan] for scan in sorted(found) if sizes[scan] > 1 and scan not in layout.held}


def take_out_exchangeable(layout: Layout) -> None:
    """Detaches the scans for which a look-alike suits their neighbours as well as they do."""
    exposed, taken = set[int](), set[int]()
    while True:
        alike, folded = look_alikes(layout), _folded(layout)
        exposed.update(alike, folded)
        is_hopeless = len(taken) > HOPELESS_SHARE * len(exposed)
        found = {scan: own for scan, own in alike.items() if is_hopeless or _has_stand_in(layout, scan, own)} | folded
        if not found:
            return
        taken.update(found)
        layout.look_alikes |= {scan: sorted({link.other_end(scan) for link in own}) for scan, own in found.items()}
        layout.take_out(sorted(found))


def _folded(layout: Layout) -> dict[int, list[Link]]:
    """Twins are tied scans that show the same. They may be of two like rooms, and still confirm each other.

    Outdoors no wall parts two neighbours, so it is usual for them to show the same.
    """
    twins, repeating = defaultdict(list), _in_exact_repeats(layout)
    for link in layout.ties:
        if not layout.judge.is_outdoors(link) and layout.judge.shared_view(link, layout.tolerances) > MIN_SHARED_VIEW:
            for end in {link.source, link.target} - layout.held.keys():
                twins[end].append(link)
    return {scan: own for scan, own in twins.items() if _rests_on_twins(layout, scan, own, repeating)}


def _rests_on_twins(layout: Layout, scan: int, links: list[Link], repeating: set[int]) -> bool:
    gaps = {link: gap for link in links if (gap := layout.judge.station_gap(link)) > UNMOVED_GAP}
    if not gaps:
        return False
    if any(gap < NEAR_GAP and {link.source, link.target} & repeating for link, gap in gaps.items()):
        return True
    here, elsewhere = layout.here_and_elsewhere(scan, [link.other_end(scan) for link in links])
    repeats_exactly = bool(repeating or layout.look_alikes)
    if not here:
        return repeats_exactly
    own = here[0]
    is_bare = any(layout.judge.shared_view(link, layout.tolerances) > BARE_SHARED_VIEW for link in gaps)
    if repeats_exactly or is_bare or min(gaps.values()) < SAME_SPOT_GAP:
        # That less of another place is seen says nothing: the scans around it may be among those left out.
        return any(rival.conflict.differs_by_moved_things(own.conflict) for rival in elsewhere)
    return any(rival.is_cleaner_than(own) and own.lead_over(rival) < own.needed_lead for rival in elsewhere)


def _in_exact_repeats(layout: Layout) -> set[int]:
    """The scans of the pairs that have two poses which only moved things tell apart."""
    found, best = set[int](), dict[tuple[int, int], Link]()
    for link in sorted(filter(_is_strong, layout.links), key=lambda link: -link.odds.score):
        first = best.setdefault((link.source, link.target), link)
        is_as_clean = link is not first and link.odds.conflict.differs_by_moved_things(first.odds.conflict)
        is_clean = min(link.odds.conflict.excesses) < LOOK_ALIKE_EXCESS
        if is_as_clean and is_clean and link.gap(first.fit.pose) > layout.tolerances.other_place:
            found |= {link.source, link.target}
    return found


def _is_strong(link: Link) -> bool:
    return link.odds.support >= FULL_SUPPORT and link.effort != "closing" and all(link.odds.conflict.is_evident)


def _has_stand_in(layout: Layout, scan: int, links: list[Link]) -> bool:
    members = layout.members(layout.groups[scan])
    witnesses = _independent_of(layout, scan, np.setdiff1d(members, [scan]))
    own = contradiction_at(layout, [scan], layout.poses[scan], scan, witnesses)
    for link in sorted(links, key=lambda link: -link.odds.score)[:MAX_STAND_INS]:
        if (other := link.other_end(scan)) not in members:
            there = contradiction_at(layout, [other], layout.poses[scan] @ link.pose_from(other), scan, witnesses)
            if there.differs_by_moved_things(own):
                return True
    return False


def _independent_of(layout: Layout, scan: int, others: Ids) -> Ids:
    """Those that were joined without the scan. A whole room may sit in the place of its like, and agree with itself."""
    parts = DisjointSet(others.tolist())
    held = [one for one in layout.held if one in parts]
    for first, second in [*((link.source, link.target) for link in layout.tree), *pairwise(held)]:
        if first in parts and second in parts:
            parts.merge(first, second)
    return np.array(sorted(parts.subset(held[0]) if held else max(parts.subsets(), key=len)))


def contradiction_at(
    layout: Layout, scans: Ids | list[int], at: Floats, in_place_of: int, others: Ids
) -> FreeSpaceConflict:
    poses, way = layout.poses.copy(), layout.ways.from_scan(in_place_of).copy()
    poses[scans], way[scans] = at, 0
    return layout.judge.look(np.array(scans), others, poses, way, layout.tolerances)[0]
