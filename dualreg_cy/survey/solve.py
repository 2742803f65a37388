"""Aligns a survey: tries pairs until the scans are tied or the effort is spent, then adjusts all poses together."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..geometry import Floats
from .candidates import Overlaps, Pair, first_pairs, joining_pairs
from .links import Effort, Link, MeasureJob, Measurement, PairJob, Workers
from .network import Network, build_network
from .pose_graph import relative_poses, step
from .signature import Signature, likeness

# Tries for each group that is still apart, round by round. A round is repeated for as long as it joins something.
JOINING_ROUNDS: tuple[tuple[Effort, int], ...] = (
    ("quick", 3),
    ("quick", 6),
    ("thorough", 4),
    ("quick", 24),
    ("thorough", 8),
)
MAX_JOINING_PER_SCAN = 30  # tries over the whole survey, which keeps a hopeless one linear too
JOINT_ROUNDS = 2


@dataclass(frozen=True)
class Problem:
    signatures: list[Signature]
    arrivals: Floats  # each scan's pose as its file has it
    voxel: float
    level: bool
    held: dict[int, Floats] = field(default_factory=dict)
    earlier: Collection[tuple[int, int, Effort]] = ()  # what a previous run tried; its scans' pairs are not chosen anew


@dataclass(frozen=True)
class Solution:
    network: Network
    links: list[Link]
    measurements: dict[Link, Measurement]  # of the links in use, at the final poses
    tried: list[tuple[int, int, Effort]]


def solve_survey(problem: Problem, workers: Workers, threads: int) -> Solution:
    search = _Search(problem, workers, threads)
    search.run()
    network, measurements = _refine_jointly(search.network, problem, workers)
    return Solution(network, search.links(), measurements, sorted(search.tried))


class _Search:
    def __init__(self, problem: Problem, workers: Workers, threads: int) -> None:
        self._problem, self._workers, self._count = problem, workers, len(problem.signatures)
        self._likeness = likeness(problem.signatures, threads)
        self._overlaps = Overlaps(problem.signatures, problem.voxel)
        self._new = set(range(self._count)) - {scan for *pair, _ in problem.earlier for scan in pair}
        self._found: dict[tuple[int, int, Effort], Link] = {}
        self.tried: set[tuple[int, int, Effort]] = set()
        self.network = self._rebuilt()

    def run(self) -> None:
        self._try(self._problem.earlier)
        settled = self.network.groups.copy()
        first = first_pairs(self._likeness, self._problem.signatures, self._problem.arrivals, self._new)
        self._try([(*pair, "quick") for pair in first])
        # Joining comes first: predictions from one large group are cheaper than from each of its pieces in turn.
        self._join()
        for _ in range(2):
            before = self._group_count()
            self._fill_in(settled)
            if self._group_count() <= before == 1:
                break
            self._join()

    def links(self) -> list[Link]:
        """The best result of each pair."""
        best: dict[Pair, Link] = {}
        for _, link in sorted(
            self._found.items(),
            key=lambda item: (item[1].is_good, item[1].is_confirmable, item[1].result.score, item[0]),
        ):
            best[link.source, link.target] = link
        return [best[pair] for pair in sorted(best)]

    def _group_count(self) -> int:
        return len(np.unique(self.network.groups))

    def _rebuilt(self) -> Network:
        return build_network(self._count, self.links(), self._problem.held, self._problem.voxel, self._problem.level)

    def _try(self, wanted: Collection[tuple[int, int, Effort]]) -> None:
        jobs = []
        for source, target, effort in sorted(set(wanted) - self.tried):
            poses = self.network.poses if effort == "guided" else self._problem.arrivals
            jobs.append(PairJob(source, target, effort, np.linalg.solve(poses[target], poses[source])[None]))
        if not jobs:
            return
        for job, result in zip(jobs, self._workers.register(jobs), strict=True):
            self.tried.add(key := (job.source, job.target, job.effort))
            if result.fit and result.verdict != "failed":
                self._found[key] = Link(job.source, job.target, job.effort, result, result.fit)
        self.network = self._rebuilt()

    def _join(self) -> None:
        is_new = np.isin(np.arange(self._count), list(self._new))
        for effort, per_group in JOINING_ROUNDS:
            while (before := self._group_count()) > 1 and len(self.tried) < MAX_JOINING_PER_SCAN * self._count:
                allowed = is_new | is_new[:, None]
                for source, target, spent in self.tried:
                    if spent in (effort, "thorough"):
                        allowed[source, target] = allowed[target, source] = False
                pairs = joining_pairs(self._likeness, self.network.groups, allowed, per_group)
                self._try([(*pair, effort) for pair in pairs])
                if self._group_count() >= before:
                    break

    def _fill_in(self, settled: np.ndarray) -> None:
        """Tries the pairs that the poses say must overlap, unless a previous run had the same chance."""
        self._overlaps.forget()
        linked = {(link.source, link.target) for link in self.network.used}
        merged = any(
            len(set(settled[self.network.groups == group]) - self._new) > 1 for group in np.unique(self.network.groups)
        )
        pairs = self._overlaps.pairs(self.network, range(self._count) if merged else sorted(self._new)) - linked
        self._try([(a, b, "guided") for a, b in pairs if settled[a] != settled[b] or {a, b} & self._new])


def _refine_jointly(network: Network, problem: Problem, workers: Workers) -> tuple[Network, dict[Link, Measurement]]:
    """Gauss-Newton on the points of every overlap at once."""
    held_groups = set(network.groups[list(problem.held)])
    anchors = set(problem.held) | {int(group) for group in np.unique(network.groups) if group not in held_groups}
    poses, links = network.poses, network.used
    moving = [link for link in links if not {link.source, link.target} <= problem.held.keys()]

    def measured(chosen: list[Link]) -> list[Measurement]:
        relative = relative_poses(poses, chosen) if chosen else []
        return workers.measure(
            [
                MeasureJob(link.source, link.target, pose, link.fit.scale)
                for link, pose in zip(chosen, relative, strict=True)
            ]
        )

    for _ in range(JOINT_ROUNDS if moving else 0):
        fits = [measurement.fit for measurement in measured(moving)]
        poses = step(
            poses,
            moving,
            np.array([fit.information for fit in fits]),
            np.array([fit.gradient for fit in fits]),
            anchors,
            problem.level,
        )
    return Network(network.groups, poses, links, network.contradicted), dict(zip(links, measured(links), strict=True))
