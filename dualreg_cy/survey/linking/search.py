"""Tries pairs until the scans are tied or the effort is spent, and audits the layout that they give."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Flags, Ids
from dualreg_cy.pairwise.verdict import MIN_SCORE

from .candidates import confirming_pairs, first_pairs, joining_pairs, overlapping_pairs
from .capture_order import following_pairs, place_by_order, resting_on
from .layout import Layout
from .links import PREDICTED, Companions, Effort, Link, PairJob, Workers, links_from
from .network import Network, close_loops
from .places import Judge
from .problem import Problem, Try
from .signature import MANY_SCANS, likeness
from .stand_ins import take_out_exchangeable
from .swaps import detach_swappable
from .wanted import join_wanted

# For each round: the effort, the tries for each group that is still apart, and the score that a join needs. A weak
# join waits until better links have had their chance. A round is repeated for as long as it joins something.
JOINING_ROUNDS: tuple[tuple[Effort, int, float], ...] = (
    ("quick", 3, 10.0),
    ("quick", 6, 8.0),
    ("thorough", 4, 8.0),
    ("quick", 24, 6.5),
    ("thorough", 8, MIN_SCORE),
)
# Among many scans a round always joins something. So one with more tries a scan than this gives way to the next.
MAX_REPEATED_TRIES_PER_SCAN: dict[Effort, float] = {"quick": 0.25, "thorough": 0.06}
CLOSING_SLACK_VOXELS = 2  # how far apart a true match's points may lie, besides the drift
MAX_TRIES_PER_SCAN = 30  # over the whole survey, which keeps a hopeless one linear too
COMPANIONS = 3  # a loop often stays open where the scans barely overlap, as at a corner or a door
MAX_PASSES = 3


@dataclass(frozen=True)
class Guessed:
    """The scans that the geometry alone did not place."""

    by_order: set[int]
    by_link: set[int]  # that the user asked for


class LinkSearch:
    def __init__(self, problem: Problem, workers: Workers, threads: int) -> None:
        self._problem, self._workers, self._count = problem, workers, len(problem.signatures)
        self._likeness = likeness(problem.signatures, threads)
        self._new = set(range(self._count)) - set(problem.settled)
        self._found: dict[Try, list[Link]] = {}
        self.layout = Layout(Judge(problem.views), self._count, problem.held, problem.voxel, problem.limit)
        self.layout.learn([])
        self.tried: set[Try] = set()

    def run(self) -> Guessed:
        problem, layout = self._problem, self.layout
        self._try([(*pair, "thorough") for pair in problem.wanted])
        for predicted in (False, True):
            self._try([earlier for earlier in problem.earlier if (earlier[2] in PREDICTED) == predicted])
            layout.grow(JOINING_ROUNDS[0][2])
        settled = layout.groups.copy()
        first = first_pairs(self._likeness, problem.signatures, problem.arrivals, self._new)
        first |= {pair for pair in following_pairs(problem.sequences) if self._new.intersection(pair)}
        self._try([(*pair, "quick") for pair in first])
        for _ in range(MAX_PASSES):
            self._join()
            self._fill_in(settled, self._with_new_chances(settled))
            before = self._group_count()
            layout.grow(MIN_SCORE)
            if not self._take_out_doubtful_scans() and self._group_count() == before:
                break
        else:
            while self._take_out_doubtful_scans():
                pass
        take_out_exchangeable(layout)
        detach_swappable(layout)
        settled = layout.groups.copy()
        by_link = resting_on(layout, problem.held_by_link) | join_wanted(layout, problem.wanted)
        if not np.array_equal(settled, layout.groups):
            self._fill_in(settled, range(self._count))
        inherited = resting_on(layout, problem.held_by_order)
        by_order = inherited | place_by_order(layout, problem.sequences, inherited | by_link)
        return Guessed(by_order, by_link)

    def network(self) -> Network:
        network = close_loops(self.layout, self._problem.level)
        self.layout.adopt(network.poses, network.used)
        return network

    def _group_count(self) -> int:
        return len(np.unique(self.layout.groups))

    def _take_out_doubtful_scans(self) -> bool:
        self.network()
        self.layout.take_out(doubtful := self.layout.doubtful_scans())
        return bool(doubtful)

    def _job(self, source: int, target: int, effort: Effort) -> PairJob:
        poses = self.layout.poses if effort in PREDICTED else self._problem.arrivals
        hints = np.linalg.solve(poses[target], poses[source])[None]
        if effort != "closing":
            return PairJob(source, target, effort, hints)
        drift = self.layout.tolerances.drift(self.layout.ways.from_scan(source)[target])
        companions = self._companions(source, target), self._companions(target, source)
        return PairJob(source, target, effort, hints, CLOSING_SLACK_VOXELS * self._problem.voxel + drift, companions)

    def _companions(self, scan: int, other: int) -> Companions:
        """The nearest scans by way of the links that are on this side of the gap."""
        ways, others, poses = self.layout.ways.from_scan(scan), self.layout.ways.from_scan(other), self.layout.poses
        nearest = [int(mate) for mate in np.argsort(ways, kind="stable") if ways[mate] > 0][:COMPANIONS]
        return {mate: np.linalg.solve(poses[scan], poses[mate]) for mate in nearest if ways[mate] < others[mate] / 2}

    def _try(self, wanted: Collection[Try]) -> None:
        if not (tries := sorted(set(wanted) - self.tried)):
            return
        for one, best in zip(tries, self._workers.register([self._job(*one) for one in tries]), strict=True):
            # A forbidden pair is tried all the same, so that a job has it if the ban is lifted.
            self._found[one] = [] if one[:2] in self._problem.forbidden else links_from(*one, best)
        self.tried.update(tries)
        self.layout.learn([link for one in sorted(self._found) for link in self._found[one]])

    def _untried(self, effort: Effort) -> Flags:
        is_new = np.isin(np.arange(self._count), list(self._new))
        allowed = is_new | is_new[:, None]
        for source, target, spent in self.tried:
            if spent in (effort, "thorough"):
                allowed[source, target] = allowed[target, source] = False
        return allowed

    def _join(self) -> None:
        layout = self.layout
        for effort, per_group, min_score in JOINING_ROUNDS:
            layout.grow(min_score)
            while (before := self._group_count()) > 1 and len(self.tried) < MAX_TRIES_PER_SCAN * self._count:
                allowed = self._untried(effort)
                pairs = joining_pairs(self._likeness, layout.groups, allowed, per_group)
                pairs |= {pair for pair in confirming_pairs(layout.links, layout.ties, layout.groups) if allowed[pair]}
                self._try([(*pair, effort) for pair in pairs])
                layout.grow(min_score)
                is_costly = self._count >= MANY_SCANS and len(pairs) > MAX_REPEATED_TRIES_PER_SCAN[effort] * self._count
                if self._group_count() >= before or (is_costly and min_score > MIN_SCORE):
                    break

    def _with_new_chances(self, settled: Ids) -> Sequence[int]:
        groups, old = self.layout.groups, [scan for scan in range(self._count) if scan not in self._new]
        merged = len({(groups[scan], settled[scan]) for scan in old}) > len(set(groups[old]))
        return range(self._count) if merged else sorted(self._new)

    def _fill_in(self, settled: Ids, scans: Sequence[int]) -> None:
        """Tries the pairs that the poses say must overlap, unless a previous run had the same chance."""
        for effort in PREDICTED if scans else ():
            network = self.network()
            overlapping, closing = overlapping_pairs(network, self._problem.signatures, scans, self._problem.voxel)
            pairs = (closing if effort == "closing" else overlapping | closing) - {
                (link.source, link.target) for link in network.used
            }
            pairs -= set(self._problem.forbidden)
            self._try([(a, b, effort) for a, b in pairs if settled[a] != settled[b] or {a, b} & self._new])
