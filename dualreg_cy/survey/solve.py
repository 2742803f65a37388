"""Aligns a survey: links the scans, and then adjusts all poses together."""

from dataclasses import dataclass

from .adjustment.joint import refine_jointly
from .linking.layout import Layout
from .linking.links import Link, Measurement, Workers
from .linking.network import Network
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
    network, measurements = refine_jointly(search.network(), set(problem.held), problem.level, workers)
    search.layout.adopt(network.poses, network.used)
    ranked = sorted(search.layout.links, key=lambda link: (link in measurements, link.is_good, link.odds.score))
    best = {
        (link.source, link.target): link for link in ranked if link in measurements or link.result.verdict != "failed"
    }
    links = [best[pair] for pair in sorted(best)]
    return Solution(network, links, measurements, sorted(search.tried), by_order, search.layout)
