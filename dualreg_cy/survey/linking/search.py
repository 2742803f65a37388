"""Tries pairs until the scans are tied or the effort is spent, and audits the layout that they give."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy.core.geometry import Flags, Ids, evenly

from .audit import audit, placed_by_order
from .layout import Layout
from .links import PREDICTED, Companions, Effort, Link, Pair, PairJob, Try, Workers, gaps_at, links_from
from .network import Network, close_loops
from .options import OPTIONS
from .pairing import alike_pairs, confirming_pairs, joining_pairs, overlapping_pairs
from .problem import Problem
from .signature import MANY_SCANS, likeness

# Among many scans a round always joins something. So one with more tries a scan than this gives way to the next.
MAX_REPEATED_TRIES_PER_SCAN: dict[Effort, float] = {"quick": 0.25, "thorough": 0.06}
SLACK_VOXELS = {"rough": 6, "closing": 2}  # how far apart a true match's points may lie at the hint, besides any drift
COMPANIONS = 3  # a loop often stays open where the scans barely overlap, as at a corner or a door
SEARCHED_STEPS = 4  # of the pairs that fit at their rough poses: a full search of these few shows the site's decoys
ODD_OFFSETS = 2.0  # times the true links'. A rough pose that fits no better may have slipped onto a look-alike


class LinkSearch:
    def __init__(self, problem: Problem, workers: Workers, threads: int) -> None:
        self._problem, self._workers, self._count = problem, workers, len(problem.signatures)
        self._new = set(range(self._count)) - set(problem.settled)
        self._found: dict[Try, list[Link]] = {}
        self.layout = Layout(problem)
        self._priors = self.layout.scorer.priors
        together = self._priors.group.members
        self._promise = likeness(problem.signatures, threads) + (together.T @ together)
        self.tried: dict[Try, PairJob] = {}
        self._predictions = {job.tries: job for job in problem.predictions}

    def run(self) -> tuple[frozenset[int], frozenset[int]]:
        """Builds the layout. Returns the scans that only the order placed, and those that only `link` did."""
        problem, layout, sure = self._problem, self.layout, OPTIONS.rounds[0][2]
        self._try(problem.wanted, "thorough")
        for predicted in (False, True):
            self._run([earlier for earlier in problem.earlier if (earlier[2] in PREDICTED) == predicted])
            layout.grow(sure)
        settled = layout.groups.copy()
        self._try_what_priors_propose()
        for _ in range(OPTIONS.passes):
            self._join()
            self._fill_in(settled, self._with_new_chances(settled))
            before = self._group_count()
            layout.grow(0)
            if not self._audit() and self._group_count() == before:
                break
        by_order = placed_by_order(layout) | self._resting_on(problem.held_by_order)
        by_link, settled = self._resting_on(problem.held_by_link), layout.groups.copy()
        if linked := self._join_wanted():
            self._fill_in(settled, range(self._count))
        return frozenset(by_order), frozenset(by_link | linked)

    def _try_what_priors_propose(self) -> None:
        """Starts from rough poses where there are any, and searches only where they give no sure link."""
        steps, scorer = self._with_a_new_scan(self._priors.poses.pairs()), self.layout.scorer
        following = self._with_a_new_scan(self._priors.order.pairs())
        steps |= {pair for pair in following if self._priors.poses.step(*pair) is not None}
        self._try(steps, "rough")
        fitting = [
            link for link in self.layout.links if scorer.scores[link] >= OPTIONS.sure_score and link.pair in steps
        ]
        odd = {link.pair for link in fitting if (scorer.levels.offset_of(link) or 0) > np.log(ODD_OFFSETS)}
        sure = sorted({link.pair for link in fitting} - odd)
        loose = self._new - {end for pair in sure for end in pair}
        searched = odd | {sure[n] for n in evenly(len(sure), SEARCHED_STEPS)} | (following - set(sure))
        searched |= {pair for pair in steps | self._priors.order.pairs(2) if loose.intersection(pair)}
        self._try(searched | alike_pairs(self._promise, loose), "quick")

    def _with_a_new_scan(self, pairs: set[Pair]) -> set[Pair]:
        return {pair for pair in pairs if self._new.intersection(pair)}

    def _join(self) -> None:
        layout = self.layout
        for effort, per_group, min_score in OPTIONS.rounds:
            layout.grow(min_score)
            while (before := self._group_count()) > 1 and len(self.tried) < OPTIONS.tries_per_scan * self._count:
                allowed = self._untried(effort)
                pairs = joining_pairs(self._promise, layout.groups, allowed, per_group)
                pairs |= {pair for pair in confirming_pairs(layout) | self._open_steps(per_group) if allowed[pair]}
                self._network()
                self._try(pairs, effort)
                layout.grow(min_score)
                is_costly = self._count >= MANY_SCANS and len(pairs) > MAX_REPEATED_TRIES_PER_SCAN[effort] * self._count
                if self._group_count() >= before or (is_costly and min_score):
                    break

    def _open_steps(self, neighbours: int) -> set[Pair]:
        """Returns the pairs that the priors put near each other, and that still lie in different groups."""
        groups, near = self.layout.groups, self._priors.poses.pairs(neighbours + 2) | self._priors.order.pairs()
        return {(a, b) for a, b in near if groups[a] != groups[b]}

    def _audit(self) -> bool:
        self._network()
        return audit(self.layout)

    def _join_wanted(self) -> set[int]:
        """Takes the best pose of each pair that the user links, and returns the scans that rest on nothing else."""
        layout, scorer, joined = self.layout, self.layout.scorer, set[int]()
        for source, target in sorted(self._problem.wanted):
            if not (links := scorer.between(np.array([source]), np.array([target]))):
                continue
            if layout.groups[source] == layout.groups[target]:
                limit = layout.tolerances.same_place(layout.ways.from_scan(source)[target])
                agreeing = [link for link, gap in zip(links, gaps_at(layout.poses, links), strict=True) if gap < limit]
                if agreeing or not (free := [end for end in (source, target) if end not in layout.held]):
                    layout.tree += agreeing[:1] * (not set(agreeing) & set(layout.ties))
                    continue
                layout.detach(np.array([min(free, key=lambda end: sum(end in tie.pair for tie in layout.ties))]))
            moving, staying = layout.smaller_first(links[0])
            layout.join(moving, int(layout.groups[staying[0]]), layout.places(moving, staying, links)[0])
            joined.update(moving.tolist())
        return joined

    def _resting_on(self, guessed: Collection[int]) -> set[int]:
        """Returns held scans whose place was once a guess, and the scans that only those tie to the other held ones."""
        layout, parts = self.layout, DisjointSet(range(self._count))
        for link in (link for link in layout.ties if link.source not in guessed and link.target not in guessed):
            parts.merge(*link.pair)
        sure = {parts[scan] for scan in layout.held if scan not in guessed}
        return {scan for scan in layout.members(layout.main_group).tolist() if guessed and parts[scan] not in sure}

    def _network(self) -> Network:
        network = close_loops(self.layout, self._problem.level)
        self.layout.adopt(network.poses, network.used)
        return network

    def _group_count(self) -> int:
        return len(np.unique(self.layout.groups))

    def _job(self, source: int, target: int, effort: Effort) -> PairJob:
        layout, slack = self.layout, SLACK_VOXELS.get(effort, 0) * self._problem.voxel
        if effort == "rough" and (step := self._priors.poses.step(source, target)) is not None:
            return PairJob(source, target, effort, step[None], slack)
        poses = layout.poses if effort in PREDICTED else self._problem.arrivals
        hints = np.linalg.solve(poses[target], poses[source])[None]
        if effort != "closing":
            return PairJob(source, target, effort, hints)
        drift = layout.tolerances.drift(layout.ways.from_scan(source)[target])
        companions = self._companions(source, target), self._companions(target, source)
        return PairJob(source, target, effort, hints, slack + drift, companions)

    def _companions(self, scan: int, other: int) -> Companions:
        """Returns the nearest scans by way of the links, among those on this side of the gap."""
        ways, others, poses = self.layout.ways.from_scan(scan), self.layout.ways.from_scan(other), self.layout.poses
        nearest = [int(mate) for mate in np.argsort(ways, kind="stable") if ways[mate] > 0][:COMPANIONS]
        return {mate: np.linalg.solve(poses[scan], poses[mate]) for mate in nearest if ways[mate] < others[mate] / 2}

    def _try(self, pairs: Collection[Pair], effort: Effort) -> None:
        self._run([(*pair, effort) for pair in pairs])

    def _run(self, wanted: Collection[Try]) -> None:
        if not (tries := sorted(set(wanted) - self.tried.keys())):
            return
        jobs = [self._predictions.get(one) or self._job(*one) for one in tries]
        for one, best in zip(tries, self._workers.register(jobs), strict=True):
            # A forbidden pair is tried all the same, so that a job has it if the ban is lifted.
            self._found[one] = [] if one[:2] in self._problem.forbidden else links_from(*one, best)
        self.tried.update(zip(tries, jobs, strict=True))
        self.layout.learn([link for one in sorted(self._found) for link in self._found[one]])

    def _untried(self, effort: Effort) -> Flags:
        is_new = np.isin(np.arange(self._count), list(self._new))
        allowed = is_new | is_new[:, None]
        for source, target, spent in self.tried:
            if spent in (effort, "thorough"):
                allowed[source, target] = allowed[target, source] = False
        return allowed

    def _with_new_chances(self, settled: Ids) -> Sequence[int]:
        """Returns the scans whose neighbours may have changed: the new ones, or all if earlier groups have merged."""
        groups, old = self.layout.groups, [scan for scan in range(self._count) if scan not in self._new]
        merged = len({(groups[scan], settled[scan]) for scan in old}) > len(set(groups[old]))
        return range(self._count) if merged else sorted(self._new)

    def _fill_in(self, settled: Ids, scans: Sequence[int]) -> None:
        """Tries the pairs that the poses say must overlap, unless a previous run had the same chance."""
        for effort in PREDICTED if scans else ():
            network = self._network()
            overlapping, closing = overlapping_pairs(network, self._problem.signatures, scans, self._problem.voxel)
            pairs = (closing if effort == "closing" else overlapping | closing) - {link.pair for link in network.used}
            pairs -= set(self._problem.forbidden)
            self._try([(a, b) for a, b in pairs if settled[a] != settled[b] or {a, b} & self._new], effort)
