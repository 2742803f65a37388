"""Aligns a survey: links the scans, and then adjusts all poses together."""

from dataclasses import dataclass

import numpy as np

from .adjustment.joint import refine_jointly
from .linking.layout import Layout
from .linking.links import Link, Measurement, Workers
from .linking.network import Network, close_loops
from .linking.problem import Problem, Try
from .linking.search import LinkSearch


@dataclass(frozen=True)
class Solution:
    network: Network
    links: list[Link]  # for each pair, the one in use or else the best
    measurements: dict[Link, Measurement]  # of the links in use, at the final poses
    tried: list[Try]
    by_order: set[int]  # the scans that only the order of capture placed
    layout: Layout  # which can tell the places that a scan which was left out might have


def solve_survey(problem: Problem, workers: Workers, threads: int) -> Solution:
    search = LinkSearch(problem, workers, threads)
    by_order = search.run()
    return _solution(search.layout, sorted(search.tried), by_order, problem, workers)


def without_far_scans(solution: Solution, scans: list[int], problem: Problem, workers: Workers) -> Solution:
    solution.layout.too_far.update(scans)
    solution.layout.detach(np.array(scans))
    return _solution(solution.layout, solution.tried, solution.by_order, problem, workers)


def _solution(layout: Layout, tried: list[Try], by_order: set[int], problem: Problem, workers: Workers) -> Solution:
    network = close_loops(layout, problem.level)
    network, measurements = refine_jointly(network, set(problem.held), problem.level, workers)
    layout.adopt(network.poses, network.used)
    ranked = sorted(layout.links, key=lambda link: (link in measurements, link.is_good, link.odds.score))
    best = {
        (link.source, link.target): link for link in ranked if link in measurements or link.result.verdict != "failed"
    }
    return Solution(network, [best[pair] for pair in sorted(best)], measurements, tried, by_order, layout)
