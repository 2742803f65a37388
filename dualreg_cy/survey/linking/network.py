"""The poses that the believed links give, with every loop closed that agrees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, lengths
from dualreg_cy.survey.adjustment.pose_graph import optimise_pose_graph

from .layout import Layout
from .links import Link, gaps_at
from .options import OPTIONS
from .tolerances import Tolerances, Ways


@dataclass(frozen=True)
class Network:
    groups: Ids  # a label for each scan
    poses: Floats  # of each scan in its group's frame, which for held scans is theirs
    anchors: set[int]  # the held scans, and one scan of each other group
    used: list[Link]
    tolerances: Tolerances

    @cached_property
    def ways(self) -> Ways:
        return Ways(self.poses, self.used)


def close_loops(layout: Layout, level: bool) -> Network:
    """Fits the poses to the links that agree, then also to good ones within their loop's drift, then to what agrees."""
    groups, tolerances = layout.groups.copy(), layout.tolerances
    tree, scores = set(layout.tree), layout.scorer.scores
    first_of_each = np.unique(groups, return_index=True)[1].tolist()
    anchors = {*layout.held, *(scan for scan in first_of_each if not layout.held or groups[scan] != layout.main_group)}
    inside = [
        link
        for link in sorted(layout.links, key=lambda link: (link in tree, link.closes_loop, link.is_good, scores[link]))
        if groups[link.source] == groups[link.target] and (link.can_be_believed or link.closes_loop or link in tree)
    ]
    sure = {link for link in inside if link.closes_loop or (link.is_good and scores[link] > OPTIONS.chance_score)}
    network = Network(groups, layout.poses, anchors, [], tolerances)
    for allow_drift in (False, True, False):
        used = _agreeing(network, inside, tree, sure if allow_drift else set())
        if used != network.used:
            poses = optimise_pose_graph(network.poses, used, anchors, tolerances.voxel, level)
            network = replace(network, poses=poses, used=used)
    return network


def _agreeing(network: Network, links: list[Link], tree: set[Link], may_drift: set[Link]) -> list[Link]:
    """Returns, for each pair, the last of its `links` that agrees with the poses."""
    found, limit, places = {}, network.tolerances.loop_limit, network.poses[:, :3, 3]
    for link, gap in zip(links, gaps_at(network.poses, links), strict=True):
        way = float(lengths(places[link.source] - places[link.target])) + 2 * link.fit.radius
        if gap >= limit(way) and link in may_drift:
            way += network.ways.from_scan(link.source)[link.target]
        if gap < limit(way) or link in tree:
            found[link.source, link.target] = link
    return [found[pair] for pair in sorted(found)]
