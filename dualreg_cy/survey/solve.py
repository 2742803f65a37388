"""Aligns a survey: links the scans, and then adjusts all poses together."""

from dataclasses import dataclass, replace

import numpy as np

from .adjustment.joint import refine_jointly
from .control.marked_places import MarkedPlaces
from .linking.layout import Layout
from .linking.links import Link, Measurement, Workers
from .linking.network import Network, close_loops
from .linking.problem import Problem, Try
from .linking.search import Guessed, LinkSearch


@dataclass(frozen=True)
class Solution:
    network: Network
    links: list[Link]  # for each pair, the one in use or else the best
    measurements: dict[Link, Measurement]  # of the links in use, at the final poses
    tried: list[Try]
    guessed: Guessed
    layout: Layout  # which can tell the places that a scan which was left out might have


def solve_survey(problem: Problem, workers: Workers, threads: int) -> Solution:
    search = LinkSearch(problem, workers, threads)
    guessed = search.run()
    return _solution(search.layout, sorted(search.tried), guessed, problem, workers)


def without_far_scans(solution: Solution, scans: list[int], problem: Problem, workers: Workers) -> Solution:
    solution.layout.too_far.update(scans)
    solution.layout.detach(np.array(scans))
    return _solution(solution.layout, solution.tried, solution.guessed, problem, workers)


def with_marked_places(solution: Solution, marked: MarkedPlaces, problem: Problem, workers: Workers) -> Solution:
    """Links the groups that targets, picks or stations place, or whose places they choose among."""
    tried = marked.try_pairs(solution.layout, solution.tried, problem.forbidden, workers)
    if not (joined := marked.join(solution.layout)):
        return replace(solution, tried=tried)
    guessed = Guessed(solution.guessed.by_order - joined, solution.guessed.by_link - joined)
    return _solution(solution.layout, tried, guessed, problem, workers)


def _solution(layout: Layout, tried: list[Try], guessed: Guessed, problem: Problem, workers: Workers) -> Solution:
    network = close_loops(layout, problem.level)
    network, measurements = refine_jointly(network, set(problem.held), problem.level, workers)
    layout.adopt(network.poses, network.used)
    ranked = sorted(layout.links, key=lambda link: (link in measurements, link.is_good, link.odds.score))
    best = {
        (link.source, link.target): link for link in ranked if link in measurements or link.result.verdict != "failed"
    }
    return Solution(network, [best[pair] for pair in sorted(best)], measurements, tried, guessed, layout)
