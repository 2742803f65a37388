"""DualReg as the paper has it."""

from dataclasses import dataclass
from time import perf_counter

from dualreg_cy.core.geometry import Floats, Ids, Singles

from .dual_space import gather_proxies, solve_dual_space
from .one_point import one_point_filter
from .settings import EstimatorSettings
from .table import MatchTable
from .three_point import three_point_refine


@dataclass(frozen=True)
class Solution:
    pose: Floats
    anchors: Ids
    seconds: dict[str, float]


def dualreg(
    source: Singles, target: Singles, table: MatchTable, settings: EstimatorSettings, seed: int, threads: int
) -> Solution | None:
    """Runs the paper's three stages on two centred, thinned clouds. Returns None if no three matches agree."""
    started = perf_counter()
    consistent = one_point_filter(table, settings, seed, threads)
    filtered = perf_counter()
    anchors = three_point_refine(table, consistent, settings, seed)
    refined = perf_counter()
    if anchors is None:
        return None
    pose = anchors.pose
    if settings.dual_space:
        proxies = gather_proxies(source, target, anchors, settings, threads)
        pose = solve_dual_space(anchors, proxies, settings, threads)
    seconds = {"filter": filtered - started, "refine": refined - filtered, "solve": perf_counter() - refined}
    return Solution(pose, anchors.ids, seconds)
