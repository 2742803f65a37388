"""The groups that the scans form so far. Groups are joined, the surest first, where one place beats every other."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy, deepcopy

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy.core.geometry import Floats, Ids

from .links import Link, gaps_at
from .options import OPTIONS
from .places import Place, Scorer, is_decided
from .problem import Problem
from .tolerances import Tolerances, Ways

REVIEWED_DECOYS = 24  # where more than these fit well, the site repeats itself in any case


class Layout:
    def __init__(self, problem: Problem) -> None:
        self.scorer, self.held, count = Scorer(problem), problem.held, len(problem.views)
        self.groups: Ids = np.arange(count)
        self.poses: Floats = np.tile(np.eye(4), (count, 1, 1))
        for scan, pose in self.held.items():
            self.groups[scan], self.poses[scan] = min(self.held), pose
        self.links: list[Link] = []
        self.tree: list[Link] = []  # a link for each join
        self.ties: list[Link] = []  # all that are known to agree with the poses
        self.too_far: frozenset[int] = frozenset()  # the scans that were taken out for ending beyond the move limit
        self._ways: Ways | None = None
        self._undecided: set[tuple[bytes, bytes]] = set()  # pairs of groups, for as long as the links are the same

    def copy(self) -> "Layout":
        """Returns a layout that can be changed without changing this one."""
        twin, twin.scorer = copy(self), copy(self.scorer)
        twin.groups, twin.poses, twin._undecided = self.groups.copy(), self.poses.copy(), set()
        twin.scorer.priors = deepcopy(self.scorer.priors, {id(views := self.scorer.problem.views): views})
        return twin

    @property
    def tolerances(self) -> Tolerances:
        return self.scorer.tolerances

    @property
    def ways(self) -> Ways:
        self._ways = self._ways or Ways(self.poses, self.ties)
        return self._ways

    @property
    def main_group(self) -> int:
        return int(self.groups[min(self.held)] if self.held else np.bincount(self.groups).argmax())

    def members(self, group: int) -> Ids:
        return np.flatnonzero(self.groups == group)

    def is_held(self, scans: Ids) -> bool:
        return bool(self.held) and self.groups[scans[0]] == self.main_group

    def learn(self, links: Sequence[Link]) -> None:
        """Takes over the links found so far. Those that contradict the poses within a group count as decoys."""
        self.links, self._undecided = list(links), set()
        inside = [one for one in links if self.groups[one.source] == self.groups[one.target]]
        gaps = {
            link: gap for link, gap in zip(inside, gaps_at(self.poses, inside), strict=True) if link.effort != "closing"
        }
        # A smaller gap may only show that the group is bent.
        refuted = [link for link, gap in gaps.items() if gap > max(link.fit.radius / 2, self.tolerances.other_place)]
        self.scorer.learn(links, [link for link, gap in gaps.items() if gap < self.tolerances.voxel], refuted)
        # The best of them are judged as a place would be, by all scans near it.
        decoys = self.scorer.decoys
        for link in sorted(refuted, key=decoys.__getitem__)[-REVIEWED_DECOYS:]:
            others = np.setdiff1d(self.members(self.groups[link.source]), link.source)
            decoys[link] = min(decoys[link], self.places(np.array([link.source]), others, [link])[0].evidence)
        self.scorer.decoy_scores = np.array(list(decoys.values()))

    def adopt(self, poses: Floats, ties: Sequence[Link]) -> None:
        """Takes over adjusted poses, and the links that they rest on."""
        self.poses, self.ties, self._ways, self._undecided = poses.copy(), list(ties), None, set()

    def places(
        self, moving: Ids, staying: Ids, links: Sequence[Link] | None = None, every: bool = False
    ) -> list[Place]:
        """Returns the places of some scans among others, by the `links` or else by all between them, the best first."""
        links = self.scorer.between(moving, staying) if links is None else links
        return (
            self.scorer.places(moving, staying, links, self.poses, self.ways, self.is_held(staying), every)
            if links
            else []
        )

    def smaller_first(self, link: Link) -> list[Ids]:
        """Returns the two groups that a link would join. The one that is to move comes first."""
        return sorted(
            (self.members(self.groups[end]) for end in link.pair), key=lambda own: (self.is_held(own), len(own))
        )

    def grow(self, min_score: float) -> None:
        """Makes every join that scores this much and is decided."""
        for score in (score for score in OPTIONS.joining_scores if score >= min_score):
            while self._join_at(score):
                pass

    def _join_at(self, min_score: float) -> bool:
        """Goes through the links between groups, the best first, and tells whether it joined any."""
        joined, asked, scores = False, set(), self.scorer.scores
        apart = [one for one in self.links if self.groups[one.source] != self.groups[one.target] and scores[one] > 0]
        for link in sorted(apart, key=lambda link: (-scores[link], -link.odds.support)):
            if len(ends := frozenset(self.groups[list(link.pair)].tolist())) == 1 or ends in asked:
                continue
            asked.add(ends)
            moving, staying = self.smaller_first(link)
            if (key := (moving.tobytes(), staying.tobytes())) in self._undecided:
                continue
            if not is_decided(places := self.places(moving, staying)):
                self._undecided.add(key)
            elif places[0].score >= min_score:
                self.join(moving, int(self.groups[staying[0]]), places[0])
                joined = True
        return joined

    def join(self, moving: Ids, group: int, place: Place) -> None:
        self.poses[moving], self.groups[moving] = place.move.motion @ self.poses[moving], group
        self.tree, self.ties, self._ways = [*self.tree, place.links[0]], [*self.ties, place.links[0]], None

    def detach(self, scans: Ids) -> None:
        """Cuts the ties between these scans and all others. What hung on them alone becomes a group of its own."""
        own, joins = set(scans.tolist()), set(self.tree)
        ties = [link for link in self.ties if (link.source in own) == (link.target in own)]
        parts = DisjointSet(range(len(self.groups)))
        for scan in self.held:
            parts.merge(scan, min(self.held))
        ranked = sorted(ties, key=lambda link: (link not in joins, -self.scorer.scores[link]))
        self.tree = [link for link in ranked if parts.merge(*link.pair)]
        self.groups = np.array([parts[scan] for scan in range(len(self.groups))])
        self.adopt(self.poses, ties)

    def branches(self) -> Iterator[Ids]:
        """Yields for each join the scans on its far side from the held ones, or else on its smaller side."""
        neighbours = defaultdict[int, list[int]](list)
        for link in self.tree:
            neighbours[link.source].append(link.target)
            neighbours[link.target].append(link.source)
        for members in map(self.members, np.unique(self.groups).tolist()):
            order = list(self.held) if self.is_held(members) else [int(members[0])]
            beyond, parents = {scan: [scan] for scan in order}, dict[int, int]()
            for scan in order:
                for child in sorted(set(neighbours[scan]) - beyond.keys()):
                    beyond[child], parents[child] = [child], scan
                    order.append(child)
            for child in reversed(parents):
                beyond[parents[child]] += beyond[child]
                side = np.array(sorted(beyond[child]))
                yield side if self.is_held(members) or 2 * len(side) <= len(members) else np.setdiff1d(members, side)
