"""The links that the user asks for. They are made last, so that the search does not build on them."""

from collections.abc import Collection

import numpy as np

from dualreg_cy.core.geometry import Ids

from .layout import Layout
from .links import Link, gaps_at
from .stand_ins import MIN_SHARED_VIEW

MIN_SEEN_SHARE = 0.05  # of one scan by another: with less, they do not overlap as the user says

Pair = tuple[int, int]


def join_wanted(layout: Layout, wanted: Collection[Pair]) -> set[int]:
    """Returns the scans whose place rests on nothing but the user's word."""
    links = {
        pair: own
        for pair in sorted(wanted)
        if (own := [one for one in layout.links if (one.source, one.target) == pair and one.effort != "closing"])
    }
    for pair, own in links.items():
        if layout.groups[pair[0]] == layout.groups[pair[1]] and not _keep_agreeing(layout, own):
            _part_if_unseen(layout, pair)
    before = layout.groups.copy()
    for pair, own in links.items():
        if layout.groups[pair[0]] != layout.groups[pair[1]]:
            _join(layout, pair, own)
    guessed = set[int]()
    for members in map(layout.members, np.unique(layout.groups).tolist()):
        sure = before[min(layout.held)] if layout.is_held(members) else np.bincount(before[members]).argmax()
        guessed.update(members[before[members] != sure].tolist())
    return guessed


def _keep_agreeing(layout: Layout, links: list[Link]) -> bool:
    way = layout.ways.from_scan(links[0].source)[links[0].target]
    gaps = gaps_at(layout.poses, links)
    agreeing = [link for link, gap in zip(links, gaps, strict=True) if gap < layout.tolerances.same_place(way)]
    if agreeing and not any(link in layout.ties for link in agreeing):
        layout.tree.add(max(agreeing, key=lambda link: link.odds.score))
    return bool(agreeing)


def _part_if_unseen(layout: Layout, pair: Pair) -> None:
    """Where the two overlap as they stand, the user is right already, and it is the pair's own poses that are wrong."""
    one, other = (np.array([end]) for end in pair)
    share = layout.judge.look(one, other, layout.poses, np.zeros(len(layout.poses)), layout.tolerances)[2]
    if share < MIN_SEEN_SHARE and (free := [end for end in pair if end not in layout.held]):
        least_tied = min(free, key=lambda end: sum(end in (tie.source, tie.target) for tie in layout.ties))
        layout.detach(np.array([least_tied]))


def _join(layout: Layout, pair: Pair, links: list[Link]) -> None:
    """Of places that fit equally well, one that another scan already shows is that scan's, and not this one's."""
    groups: list[Ids] = [layout.members(layout.groups[end]) for end in pair]
    moving, staying = sorted(groups, key=lambda own: (layout.is_held(own), len(own)))
    places = layout.judge.places(moving, staying, links, layout.poses, layout.ways, layout.tolerances)
    best = min(
        layout.in_contention(places), key=lambda one: one.seen_share > MIN_SHARED_VIEW and one.beside not in pair
    )
    layout.join(moving, int(layout.groups[staying[0]]), best)
