"""Loops of links: the only check on a link that does not come from its own two scans."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dualreg_cy.core.geometry import Ids, angle_deg

from .links import Link

Neighbours = dict[int, dict[int, Link]]

MIN_FIRM_STRENGTH = 6.0  # weaker links can close a loop by repeating one mistake, as at a look-alike corner


@dataclass(frozen=True)
class Loop:
    scans: list[int]
    misclosure: float  # at the overlap of the link that closes it
    misclosure_deg: float


def neighbours_by(links: Sequence[Link]) -> Neighbours:
    neighbours: Neighbours = defaultdict(dict)
    for link in links:
        neighbours[link.source][link.target] = neighbours[link.target][link.source] = link
    return neighbours


def triangles(links: Sequence[Link]) -> Iterator[tuple[tuple[Link, Link, Link], float]]:
    """Each three links that form a triangle, and its misclosure."""
    neighbours = neighbours_by(links)
    for link in links:
        for third in sorted(neighbours[link.source].keys() & neighbours[link.target].keys()):
            if third > max(link.source, link.target):
                out, back = neighbours[link.source][third], neighbours[third][link.target]
                yield (link, out, back), float(link.gap(back.pose_from(third) @ out.pose_from(link.source)))


def shortest_loops(links: Sequence[Link]) -> tuple[list[Loop], list[Link]]:
    """The shortest loop through each link, without repeats, and the links that lie on none."""
    neighbours, bridges = neighbours_by(links), []
    loops: dict[frozenset[int], Loop] = {}
    for link in links:
        if (path := _way_round(neighbours, link)) is None:
            bridges.append(link)
        elif frozenset(path) not in loops:
            pose = np.eye(4)
            for scan, following in pairwise(path):
                pose = neighbours[scan][following].pose_from(scan) @ pose
            loops[frozenset(path)] = Loop(path, float(link.gap(pose)), angle_deg(pose @ link.pose_from(link.target)))
    return list(loops.values()), bridges


def _way_round(neighbours: Neighbours, link: Link) -> list[int] | None:
    came_from, queue = {link.target: link.target}, deque([link.target])
    while queue and link.source not in came_from:
        for other, step in neighbours[scan := queue.popleft()].items():
            if step is not link and other not in came_from:
                came_from[other] = scan
                queue.append(other)
    if link.source not in came_from:
        return None
    path = [link.source]
    while path[-1] != link.target:
        path.append(came_from[path[-1]])
    return path


def firm_parts(count: int, links: Sequence[Link]) -> Ids:
    """A label for each scan, shared by those that are tied by sound links which each lie on a loop."""
    bridges = set(shortest_loops(links)[1])
    firm = [link for link in links if link not in bridges and link.is_good and link.strength >= MIN_FIRM_STRENGTH]
    ends = np.array([(link.source, link.target) for link in firm], int).reshape(-1, 2).T
    return connected_components(coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count)), directed=False)[1]
