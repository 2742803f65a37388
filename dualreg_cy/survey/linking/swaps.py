"""Parts of a survey that could change places, as two like rooms on two storeys can.

A room's own scans agree with each other wherever it is put, and contradict any room that is put on top of it. So
only the scans that belong to neither part can tell.
"""

from collections import defaultdict

import numpy as np

from dualreg_cy.core.geometry import Ids
from dualreg_cy.pairwise.verdict import MIN_SCORE

from .layout import Layout
from .links import Link, gaps_at
from .stand_ins import MIN_SHARED_VIEW, contradiction_at


def detach_swappable(layout: Layout) -> None:
    """Each part stays together, so that one pick or link can place it.

    Two wings that have changed places may each hang on several joins, so what is left is looked at again.
    """
    while swaps := _swaps(layout):
        for own, other in swaps:
            for part, alike in ((own, other), (other, own)):
                layout.look_alikes |= {scan: alike.tolist() for scan in part.tolist()}
                layout.detach(part)


def _is_telling(link: Link) -> bool:
    """Any two scans of bare ground fit each other, and nothing contradicts them. That makes no two parts alike."""
    return link.can_be_believed and link.odds.score >= MIN_SCORE


def _swaps(layout: Layout) -> list[tuple[Ids, Ids]]:
    links = [link for link in layout.links if _is_telling(link)]
    strays = {
        end
        for link, gap in zip(links, gaps_at(layout.poses, links), strict=True)
        if layout.groups[link.source] == layout.groups[link.target] and gap > layout.tolerances.other_place
        for end in (link.source, link.target)
    }
    found = []
    for group in np.unique(layout.groups[sorted(strays)]).tolist():
        members, branches = layout.members(group), _branches(layout, group)
        for own in (branch for branch in branches if not strays.isdisjoint(branch.tolist())):
            found += [(own, other) for other in _swaps_with(layout, own, members, branches)]
    return found


def _branches(layout: Layout, group: int) -> list[Ids]:
    """For each join, the scans on its smaller side, unless one of them is held."""
    members, neighbours = layout.members(group), defaultdict[int, list[int]](list)
    for link in layout.tree:
        neighbours[link.source].append(link.target)
        neighbours[link.target].append(link.source)
    held = [scan for scan in members.tolist() if scan in layout.held]
    order = held or [int(members[0])]
    beyond, parents = {scan: [scan] for scan in order}, dict[int, int]()
    for scan in order:
        for child in sorted(set(neighbours[scan]) - beyond.keys()):
            beyond[child], parents[child] = [child], scan
            order.append(child)
    for child in reversed(parents):
        beyond[parents[child]] += beyond[child]
    sides = [np.array(sorted(beyond[child])) for child in parents]
    return [side if held or 2 * len(side) <= len(members) else np.setdiff1d(members, side) for side in sides]


def _swaps_with(layout: Layout, own: Ids, members: Ids, branches: list[Ids]) -> list[Ids]:
    found, rest = [], np.setdiff1d(members, own)
    for place in layout.places(own, rest):
        is_alike = place.seen_share >= MIN_SHARED_VIEW and any(map(_is_telling, place.links))
        if not (is_alike and layout.is_elsewhere(int(own[0]), place)):
            continue
        there = [branch for branch in branches if place.beside in branch and not np.isin(branch, own).any()]
        other = min(there, key=lambda branch: abs(len(branch) - len(own)), default=None)
        if other is None or not len(witnesses := np.setdiff1d(rest, other)):
            continue
        moved = (own, place.motion, other), (other, np.linalg.inv(place.motion), own)
        if all(
            contradiction_at(layout, part, motion @ layout.poses[part], occupant[0], witnesses).differs_by_moved_things(
                contradiction_at(layout, occupant, layout.poses[occupant], occupant[0], witnesses)
            )
            for part, motion, occupant in moved
        ):
            found.append(other)
    return found
