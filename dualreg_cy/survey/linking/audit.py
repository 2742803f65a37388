"""The one audit: a scan or a group stays only if its place, among all the others, beats every other by the margin."""

from collections.abc import Callable, Sequence

import numpy as np

from dualreg_cy.core.geometry import Ids

from .layout import Layout
from .links import gaps_at
from .options import OPTIONS
from .places import Place, has_no_rival, is_decided

Test = Callable[[Sequence[Place]], bool]


def audit(layout: Layout) -> bool:
    """Detaches the parts whose places are not decided, and tells whether there were any.

    Parts with a rival place go first. While one of those is joined wrongly, true links pass for decoys.
    """
    failed = False
    for test in (has_no_rival, is_decided):
        layout.learn(layout.links)
        while _detach_smallest(layout, test):
            failed = True
    # Sound parts went with the one that they hung on, and may have another way back.
    for _ in range(OPTIONS.passes * failed):
        layout.grow(0)
        while _detach_smallest(layout, is_decided):
            pass
    return failed


def _detach_smallest(layout: Layout, test: Test) -> bool:
    """Detaches the smallest parts that fail. Larger ones wait, since their fault may lie in a smaller one.

    Parts of one size go together, since of two that contradict each other either may be the wrong one.
    """
    failed: list[Ids] = []
    for part in sorted(layout.branches(), key=len):
        if failed and len(part) > len(failed[0]):
            break
        if not _holds(layout, part, _places_of(layout, part), test):
            failed.append(part)
    for part in failed:
        layout.detach(part)
    return bool(failed)


def placed_by_order(layout: Layout) -> set[int]:
    """Returns the scans whose places would not be decided without the order of capture."""
    found = set[int]()
    for part in layout.branches() if layout.scorer.problem.sequences else ():
        places = _places_of(layout, part, every=True)
        unordered = sorted((place.without_order() for place in places), key=lambda place: -place.score)
        if _holds(layout, part, places) and not _holds(layout, part, unordered):
            found.update(part.tolist())
    return found


def _places_of(layout: Layout, part: Ids, every: bool = False) -> list[Place]:
    return layout.places(part, np.setdiff1d(layout.members(layout.groups[part[0]]), part), every=every)


def _holds(layout: Layout, part: Ids, places: list[Place], test: Test = is_decided) -> bool:
    """Tells whether the best of a part's places is decided, and is the one that the part has."""
    if not test(places):
        return False
    link = places[0].links[0]
    way = layout.ways.from_scan(link.source)[link.target]
    return bool(gaps_at(layout.poses, [link])[0] < layout.tolerances.same_place(way))
