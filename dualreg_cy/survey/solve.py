"""Aligns a survey: tries pairs until the scans are tied or the effort is spent, then adjusts all poses together."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from dualreg_cy.core.geometry import Flags, Floats, Ids

from .adjustment.pose_graph import pulls, step
from .linking.candidates import confirming_pairs, first_pairs, joining_pairs, overlapping_pairs
from .linking.grouping import Grouping
from .linking.links import (
    PREDICTED,
    Companions,
    Effort,
    Link,
    MeasureJob,
    Measurement,
    PairJob,
    Workers,
    relative_poses,
)
from .linking.loops import firm_parts
from .linking.network import Network, close_loops
from .linking.signature import Signature, likeness

Try = tuple[int, int, Effort]

# Tries for each group that is still apart, round by round. A round is repeated for as long as it joins something.
JOINING_ROUNDS: tuple[tuple[Effort, int], ...] = (
    ("quick", 3),
    ("quick", 6),
    ("thorough", 4),
    ("quick", 24),
    ("thorough", 8),
)
CLOSING_SLACK_VOXELS = 2  # how far apart a true match's points may lie, besides the drift
MAX_TRIES_PER_SCAN = 30  # over the whole survey, which keeps a hopeless one linear too
COMPANIONS = 3  # a loop often stays open where the scans barely overlap, as at a corner or a door
CHECKS_PER_PART = 6
MAX_PASSES = 3


@dataclass(frozen=True)
class Problem:
    signatures: list[Signature]
    arrivals: Floats  # each scan's pose as its file has it
    voxel: float
    level: bool
    held: dict[int, Floats] = field(default_factory=dict)
    earlier: Collection[Try] = ()  # what a previous run tried
    settled: Collection[int] = ()  # scans whose pairs it chose, and which are not chosen anew


@dataclass(frozen=True)
class Solution:
    network: Network
    links: list[Link]
    measurements: dict[Link, Measurement]  # of the links in use, at the final poses
    tried: list[Try]


def solve_survey(problem: Problem, workers: Workers, threads: int) -> Solution:
    search = _Search(problem, workers, threads)
    search.run()
    network, measurements = _refine_jointly(search.network(), problem, workers)
    return Solution(network, search.links(), measurements, sorted(search.tried))


class _Search:
    def __init__(self, problem: Problem, workers: Workers, threads: int) -> None:
        self._problem, self._workers, self._count = problem, workers, len(problem.signatures)
        self._likeness = likeness(problem.signatures, threads)
        self._new = set(range(self._count)) - set(problem.settled)
        self._found: dict[Try, Link] = {}
        self._grouping = Grouping(self._count, [], problem.held, problem.voxel)
        self._network: Network | None = None
        self.tried: set[Try] = set()

    def run(self) -> None:
        for predicted in (False, True):
            self._try([earlier for earlier in self._problem.earlier if (earlier[2] in PREDICTED) == predicted])
        settled = self._grouping.groups
        first = first_pairs(self._likeness, self._problem.signatures, self._problem.arrivals, self._new)
        self._try([(*pair, "quick") for pair in first])
        for _ in range(MAX_PASSES):
            self._join()
            joined = self._grouping
            self._fill_in(settled)
            self._check_lone_links()
            if set(joined.tree) <= set(self.network().used):  # no new link has overturned one that a join rested on
                break

    def links(self) -> list[Link]:
        """The best result of each pair."""
        ranked = sorted(
            self._found.values(),
            key=lambda link: (link.closes_loop, link.is_good, link.is_confirmable, link.result.score, link.effort),
        )
        best = {(link.source, link.target): link for link in ranked}
        return [best[pair] for pair in sorted(best)]

    def network(self) -> Network:
        self._network = self._network or close_loops(self._grouping, self._problem.voxel, self._problem.level)
        return self._network

    def _group_count(self) -> int:
        return len(np.unique(self._grouping.groups))

    def _job(self, source: int, target: int, effort: Effort) -> PairJob:
        poses = self.network().poses if effort in PREDICTED else self._problem.arrivals
        hints = np.linalg.solve(poses[target], poses[source])[None]
        if effort != "closing":
            return PairJob(source, target, effort, hints)
        drift = CLOSING_SLACK_VOXELS * self._problem.voxel + self.network().drift_between(source, target)
        return PairJob(
            source, target, effort, hints, drift, (self._companions(source, target), self._companions(target, source))
        )

    def _companions(self, scan: int, other: int) -> Companions:
        """The nearest scans by way of the links that are on this side of the gap."""
        network = self.network()
        ways, others = network.ways_from(scan), network.ways_from(other)
        nearest = [
            int(mate) for mate in np.argsort(ways, kind="stable")[1 : COMPANIONS + 1] if ways[mate] < others[mate] / 2
        ]
        return {mate: np.linalg.solve(network.poses[scan], network.poses[mate]) for mate in nearest}

    def _try(self, wanted: Collection[Try]) -> None:
        if not (tries := sorted(set(wanted) - self.tried)):
            return
        for one, result in zip(tries, self._workers.register([self._job(*one) for one in tries]), strict=True):
            if result.fit and result.verdict != "failed":
                self._found[one] = Link(*one, result, result.fit)
        self.tried.update(tries)
        self._grouping, self._network = (
            Grouping(self._count, self.links(), self._problem.held, self._problem.voxel),
            None,
        )

    def _untried(self, effort: Effort) -> Flags:
        is_new = np.isin(np.arange(self._count), list(self._new))
        allowed = is_new | is_new[:, None]
        for source, target, spent in self.tried:
            if spent in (effort, "thorough"):
                allowed[source, target] = allowed[target, source] = False
        return allowed

    def _join(self) -> None:
        for effort, per_group in JOINING_ROUNDS:
            while (before := self._group_count()) > 1 and len(self.tried) < MAX_TRIES_PER_SCAN * self._count:
                allowed = self._untried(effort)
                pairs = joining_pairs(self._likeness, self._grouping.groups, allowed, per_group)
                pairs |= {pair for pair in confirming_pairs(self.links(), self._grouping.groups) if allowed[pair]}
                self._try([(*pair, effort) for pair in pairs])
                if self._group_count() >= before:
                    break

    def _check_lone_links(self) -> None:
        """What hangs on one link, or on weak ones, gets more pairs, chosen without trusting them."""
        parts = firm_parts(self._count, self.network().used)
        pairs = joining_pairs(self._likeness, parts, self._untried("quick"), CHECKS_PER_PART)
        self._try([(*pair, "quick") for pair in pairs])

    def _fill_in(self, settled: Ids) -> None:
        """Tries the pairs that the poses say must overlap, unless a previous run had the same chance."""
        groups, old = self._grouping.groups, [scan for scan in range(self._count) if scan not in self._new]
        merged = len({(groups[scan], settled[scan]) for scan in old}) > len(set(groups[old]))
        scans = range(self._count) if merged else sorted(self._new)
        for effort in PREDICTED if scans else ():
            network = self.network()
            overlapping, closing = overlapping_pairs(network, self._problem.signatures, scans, self._problem.voxel)
            pairs = (closing if effort == "closing" else overlapping | closing) - {
                (link.source, link.target) for link in network.used
            }
            self._try([(a, b, effort) for a, b in pairs if settled[a] != settled[b] or {a, b} & self._new])


def _refine_jointly(network: Network, problem: Problem, workers: Workers) -> tuple[Network, dict[Link, Measurement]]:
    """A Gauss-Newton step on the points of every overlap at once. A second has not been seen to change a figure."""
    poses = network.poses
    moving = [link for link in network.used if not {link.source, link.target} <= problem.held.keys()]

    def measured(links: list[Link]) -> list[Measurement]:
        pairs = zip(links, relative_poses(poses, links), strict=True)
        return workers.measure(
            [MeasureJob(link.source, link.target, pose, link.fit.scale, link.fit.oriented) for link, pose in pairs]
        )

    if moving:
        fits = [measurement.fit for measurement in measured(moving)]
        information, gradients = np.array([fit.information for fit in fits]), np.array([fit.gradient for fit in fits])
        # A link that closes a loop was made with the scans' neighbours, and its own two scans may not hold it.
        if closing := [i for i, link in enumerate(moving) if link.effort == "closing"]:
            information[closing], gradients[closing] = pulls(poses, [moving[i] for i in closing])
        poses = step(poses, moving, information, gradients, network.anchors, problem.level)
    return replace(network, poses=poses), dict(zip(network.used, measured(network.used), strict=True))
