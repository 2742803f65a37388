"""Links the scans of a survey into a pose graph. Scans are known by their numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids
from dualreg_cy.survey.adjustment.joint import measured, refine_jointly
from dualreg_cy.survey.control.framing import Framer, Framing

from .layout import Layout
from .links import Link, Measurement, PairJob, Workers
from .marked_places import MarkedPlaces
from .network import close_loops
from .problem import Problem
from .search import LinkSearch
from .unplaced import Locate, Unplaced, explain_unplaced


@dataclass(frozen=True)
class PoseGraph:
    """The scans' poses, and the links that they rest on. Each method returns a new graph."""

    groups: Ids  # a label for each scan; scans with one label tie to each other
    poses: Floats  # of each scan in its group's frame, which for held scans is theirs
    links: list[Link]  # for each pair, the one in use or else the best
    measurements: dict[Link, Measurement]  # of the links in use, at `poses`
    noise: float  # of the surfaces, as the sure links show it
    tried: list[PairJob]
    by_order: frozenset[int]  # the scans that only the order of capture placed
    by_link: frozenset[int]  # the scans that only a link which the user asked for placed
    too_far: frozenset[int]  # the scans that were taken out for moving further than allowed
    _layout: Layout = field(repr=False)  # the search's own state, which is copied before it is changed
    _problem: Problem = field(repr=False)

    @property
    def used(self) -> list[Link]:
        return list(self.measurements)

    def without_far_scans(self, scans: list[int], workers: Workers) -> "PoseGraph":
        layout = self._layout.copy()
        layout.too_far |= set(scans)
        layout.detach(np.array(scans))
        return _graph_of(layout, self._problem, workers, self.tried, self.by_order, self.by_link)

    def with_marks(
        self, framer: Framer, framing: Framing, anchor: int, check: frozenset[str], workers: Workers
    ) -> "PoseGraph":
        """Joins to the anchor's group those groups whose place targets, picks or stations decide."""
        layout, marked = self._layout.copy(), MarkedPlaces(framer, framing, anchor, check)
        tried = marked.try_pairs(layout, self.tried, self._problem.forbidden, workers)
        if not (joined := marked.join(layout)):
            return replace(self, tried=tried, _layout=layout)
        return _graph_of(layout, self._problem, workers, tried, self.by_order - joined, self.by_link - joined)

    def at_poses(self, poses: Floats, placed: Ids, anchor: int, workers: Workers) -> "PoseGraph":
        """Takes over adjusted poses, at which the `placed` scans are all in the anchor's group."""
        layout, groups = self._layout.copy(), self.groups.copy()
        groups[placed] = groups[anchor]
        layout.groups = groups.copy()
        layout.adopt(poses, self.used)
        measurements = measured(poses, self.used, workers)
        return replace(self, groups=groups, poses=poses, measurements=measurements, _layout=layout)

    def unplaced(self, anchor: int, names: Sequence[str], locate: Locate) -> dict[int, Unplaced]:
        """Says of each scan outside the anchor's group why it is, and where it might belong."""
        return explain_unplaced(self._layout.copy(), anchor, names, locate)


def link_scans(problem: Problem, workers: Workers, threads: int) -> PoseGraph:
    search = LinkSearch(problem, workers, threads)
    by_order, by_link = search.run()
    return _graph_of(search.layout, problem, workers, list(search.tried.values()), by_order, by_link)


def _graph_of(
    layout: Layout,
    problem: Problem,
    workers: Workers,
    tried: list[PairJob],
    by_order: frozenset[int],
    by_link: frozenset[int],
) -> PoseGraph:
    """Closes the layout's loops, and refines all poses together on the scans' points."""
    network = close_loops(layout, problem.level)
    network, measurements = refine_jointly(network, set(problem.held), problem.level, workers)
    layout.adopt(network.poses, network.used)
    ranked = sorted(layout.links, key=lambda link: (link in measurements, link.is_good, layout.scorer.scores[link]))
    best = {
        (link.source, link.target): link for link in ranked if link in measurements or link.result.verdict != "failed"
    }
    links, noise, too_far = [best[pair] for pair in sorted(best)], network.tolerances.noise, layout.too_far
    return PoseGraph(
        network.groups, network.poses, links, measurements, noise, tried, by_order, by_link, too_far, layout, problem
    )
