"""Loops of links: the only check on a link that does not come from its own two scans."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dualreg_cy.core.geometry import Floats, angle_deg, lengths

from .links import Link

Neighbours = dict[int, dict[int, Link]]

COPY_OVERLAP, COPY_DISTANCE_VOXELS = 0.97, 0.25  # the same surfaces, from the same place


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


def shortest_loops(links: Sequence[Link]) -> tuple[list[Loop], list[Link]]:
    """Returns the shortest loop through each link, without repeats, and the links that lie on none."""
    neighbours, bridges = neighbours_by(links), []
    loops: dict[frozenset[int], Loop] = {}
    for link in links:
        if (path := _way_round(neighbours, link)) is None:
            bridges.append(link)
        elif frozenset(path) not in loops:
            pose = np.eye(4)
            for scan, following in pairwise(path):
                pose = neighbours[scan][following].pose_from(scan) @ pose
            loops[frozenset(path)] = Loop(path, link.gap(pose), angle_deg(pose @ link.pose_from(link.target)))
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


def copies_among(links: Sequence[Link], stations: Floats, voxel: float) -> dict[int, int]:
    """Maps each scan that only repeats another to that other. A loop through both would close at any pose."""
    originals: dict[int, int] = {}
    for link in sorted(links, key=lambda link: (link.source, link.target)):
        apart = lengths(stations[link.source] - stations[link.target])
        if link.result.overlap > COPY_OVERLAP and apart < COPY_DISTANCE_VOXELS * voxel:
            originals.setdefault(link.target, originals.get(link.source, link.source))
    return originals
