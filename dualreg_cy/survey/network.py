"""Which links to believe, and the groups of scans that they tie together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ..geometry import Floats, Ids, lengths, move
from ..pairwise.verdict import FAILED_SCORE, MIN_MARGIN, MIN_SCORE
from .links import Link
from .loops import neighbours_by, triangles
from .pose_graph import optimise, relative_poses

MAX_GAP_VOXELS = 1.0  # true links agree to a tenth of this, and false ones are several voxels off
MAX_DRIFT = 0.02  # of the way travelled, before its loop is closed
CLOSING_ROUNDS = 3


@dataclass(frozen=True)
class Network:
    groups: Ids  # a label for each scan
    poses: Floats  # of each scan in its group's frame, which for held scans is theirs
    used: list[Link]
    contradicted: list[Link]  # good by themselves, but at odds with the rest

    def path_lengths(self, pairs: Sequence[tuple[int, int]]) -> Floats:
        """How far it is from scan to scan by way of the links."""
        ends = np.array([(link.source, link.target) for link in self.used], int).reshape(-1, 2).T
        steps = lengths(self.poses[ends[0], :3, 3] - self.poses[ends[1], :3, 3]) + 1e-9
        graph = sparse.csr_matrix((steps, tuple(ends)), (len(self.groups),) * 2)
        found = {start: dijkstra(graph, directed=False, indices=start) for start in {start for start, _ in pairs}}
        return np.array([found[start][end] for start, end in pairs])


def build_network(count: int, links: Sequence[Link], held: dict[int, Floats], voxel: float, level: bool) -> Network:
    """Joins groups along the best-supported links, each join by vote; then closes the loops that agree."""
    tolerance = MAX_GAP_VOXELS * voxel
    doubtful = [link for link in links if link.is_confirmable]
    trusted = [link for link in links if link.is_good]
    trusted += dict.fromkeys(
        link for three, gap in triangles(doubtful) if gap < tolerance and _add_up(three) for link in three
    )
    support: Counter[Link] = Counter()
    for three, gap in triangles(trusted):
        # A false link spoils every triangle that it is in, so its sound neighbours must not lose as much.
        support.update(dict.fromkeys(three, 3 if gap < tolerance else -1))
    trusted.sort(key=lambda link: (-support[link], -link.result.score))
    forest = _Forest(count, held, tolerance)
    while forest.join_by_vote(trusted, need_to_add_up=False) or forest.join_by_vote(
        doubtful, need_to_add_up=True, against=trusted
    ):
        pass
    inside = [
        link for link in dict.fromkeys(trusted + doubtful) if forest.groups[link.source] == forest.groups[link.target]
    ]
    anchors = set(held) | {
        int(group) for group in np.unique(forest.groups) if not held.keys() & set(forest.members[group])
    }
    network = Network(forest.groups, forest.poses, forest.tree, [])
    for round_ in range(CLOSING_ROUNDS):
        used = _agreeing(network, inside, forest.tree, tolerance, allow_drift=round_ == 1)
        if round_ == 0 or used != network.used:
            network = Network(forest.groups, optimise(network.poses, used, anchors, voxel, level), used, [])
    used = set(network.used)
    left_out = [link for link in links if link.is_good and link not in used]
    return Network(network.groups, network.poses, network.used, left_out)


def _add_up(links: Sequence[Link]) -> bool:
    """Whether agreeing doubtful links together have, twice over, the evidence that one good link needs."""
    score = sum(link.result.score - FAILED_SCORE for link in links)
    margin = sum(MIN_MARGIN if link.result.margin is None else link.result.margin for link in links)
    return len(links) > 1 and score >= 2 * (MIN_SCORE - FAILED_SCORE) and margin >= MIN_MARGIN


def _agreeing(network: Network, links: list[Link], tree: list[Link], tolerance: float, allow_drift: bool) -> list[Link]:
    if not links:
        return []
    gaps = np.array([link.gap(pose) for link, pose in zip(links, relative_poses(network.poses, links), strict=True)])
    limits = np.full(len(links), tolerance)
    if allow_drift and (wide := [i for i, link in enumerate(links) if link.is_good and gaps[i] >= tolerance]):
        paths = network.path_lengths([(links[i].source, links[i].target) for i in wide])
        limits[wide] += MAX_DRIFT * np.nan_to_num(paths, posinf=0)
    kept = set(tree)
    return [link for link, gap, limit in zip(links, gaps, limits, strict=True) if gap < limit or link in kept]


class _Forest:
    """Groups of scans, each posed along a spanning tree."""

    def __init__(self, count: int, held: dict[int, Floats], tolerance: float) -> None:
        self.groups, self.poses = np.arange(count), np.tile(np.eye(4), (count, 1, 1))
        self.members = {scan: [scan] for scan in range(count) if scan not in held}
        self.tree: list[Link] = []
        self._held_group, self._tolerance = min(held, default=-1), tolerance
        for scan, pose in held.items():
            self.groups[scan], self.poses[scan] = self._held_group, pose
            self.members.setdefault(self._held_group, []).append(scan)

    def join_by_vote(self, links: list[Link], need_to_add_up: bool, against: Sequence[Link] = ()) -> bool:
        """Goes through the links in order, and says whether it joined anything. A tie leaves two groups apart."""
        neighbours, opposing, joined = neighbours_by(links), neighbours_by(against), False
        for link in links:
            moving, staying = sorted(
                (int(self.groups[link.source]), int(self.groups[link.target])),
                key=lambda group: (group == self._held_group, len(self.members[group]), group),
            )
            if moving == staying:
                continue
            voters, opposed = (
                [
                    one
                    for scan in self.members[moving]
                    for other, one in among[scan].items()
                    if self.groups[other] == staying
                ]
                for among in (neighbours, opposing)
            )
            winners, motion, runner_up = self._vote(voters, moving)
            if len(winners) > runner_up and not opposed and (not need_to_add_up or _add_up(winners)):
                scans = self.members.pop(moving)
                self.poses[scans], self.groups[scans] = motion @ self.poses[scans], staying
                self.members[staying] += scans
                self.tree.append(winners[0])
                joined = True
        return joined

    def _vote(self, voters: list[Link], moving: int) -> tuple[list[Link], Floats, int]:
        """The largest agreeing set, led by the link whose motion of the group it backs, and the next set's size."""
        voters = sorted(voters, key=lambda link: -link.result.score)
        forward = [self.groups[link.source] == moving for link in voters]
        implied = [self.poses[link.target] @ link.fit.pose @ np.linalg.inv(self.poses[link.source]) for link in voters]
        motions = np.array(
            [pose if ahead else np.linalg.inv(pose) for pose, ahead in zip(implied, forward, strict=True)]
        )
        places = np.array(
            [
                move(link.fit.centre, self.poses[link.target] if ahead else motion @ self.poses[link.target])
                for link, ahead, motion in zip(voters, forward, motions, strict=True)
            ]
        )
        backs = np.empty((len(voters), len(voters)), bool)  # motion, voter
        for column, (link, ahead) in enumerate(zip(voters, forward, strict=True)):
            relative = (
                np.linalg.inv(self.poses[link.target])
                @ (motions if ahead else np.linalg.inv(motions))
                @ self.poses[link.source]
            )
            backs[:, column] = link.gap(relative) < self._tolerance + MAX_DRIFT * lengths(places - places[column])
        best = int(backs.sum(axis=1).argmax())
        winners = [voters[best], *(link for i, link in enumerate(voters) if backs[best, i] and i != best)]
        return winners, motions[best], int(backs[~backs[best]][:, ~backs[best]].sum(axis=1).max(initial=0))
