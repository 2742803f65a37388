"""The poses that the believed links give, with every loop closed that agrees."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dualreg_cy.core.geometry import Floats, Ids, lengths
from dualreg_cy.survey.adjustment.pose_graph import optimise

from .grouping import MAX_DRIFT, MAX_GAP_VOXELS, Grouping
from .links import Link, gaps_at


@dataclass(frozen=True)
class Network:
    groups: Ids  # a label for each scan
    poses: Floats  # of each scan in its group's frame, which for held scans is theirs
    anchors: set[int]  # the held scans, and one scan of each other group
    used: list[Link]

    @cached_property
    def _graph(self) -> sparse.csr_matrix:
        ends = np.array([(link.source, link.target) for link in self.used], int).reshape(-1, 2).T
        steps = lengths(self.poses[ends[0], :3, 3] - self.poses[ends[1], :3, 3]) + 1e-9
        return sparse.csr_matrix((steps, tuple(ends)), (len(self.groups),) * 2)

    def ways_from(self, scan: int) -> Floats:
        """How far it is to each scan by way of the links."""
        return dijkstra(self._graph, directed=False, indices=scan)

    def drift_between(self, scan: int, other: int) -> float:
        return MAX_DRIFT * float(np.nan_to_num(self.ways_from(scan)[other], posinf=0))


def close_loops(grouping: Grouping, voxel: float, level: bool) -> Network:
    """First the links that agree as they are, then good ones within the drift of their loop, then what agrees now."""
    network = Network(grouping.groups, grouping.poses, grouping.anchors, [])
    for allow_drift in (False, True, False):
        used = _agreeing(network, grouping.inside, set(grouping.tree), MAX_GAP_VOXELS * voxel, allow_drift)
        if used != network.used:
            network = replace(network, poses=optimise(network.poses, used, network.anchors, voxel, level), used=used)
    return network


def _agreeing(
    network: Network, links: Sequence[Link], tree: set[Link], tolerance: float, allow_drift: bool
) -> list[Link]:
    return [
        link
        for link, gap in zip(links, gaps_at(network.poses, links), strict=True)
        if gap < tolerance
        or link in tree
        or (
            allow_drift
            and (link.is_good or link.closes_loop)
            and gap < tolerance + network.drift_between(link.source, link.target)
        )
    ]
