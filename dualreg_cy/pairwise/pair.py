"""Two prepared scans in, a judged pose out."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scales import ATTEMPTS
from dualreg_cy.features.scan import Scan

from .contest import BestPose
from .fine import Fit, fine_align
from .residuals import histogram, rms
from .search import search
from .verdict import Verdict, WeakDirection, objections, verdict_of, weak_directions

MAX_FACING_AWAY = 0.4  # of the overlap; with more, a viewpoint is wrong and the normals' signs mean nothing


@dataclass(frozen=True)
class PairResult:
    verdict: Verdict
    reasons: list[str]
    fit: Fit | None = None  # None if there is no pose at all
    loops_can_confirm: bool = False
    score: float = -np.inf
    margin: float | None = None
    overlap: float = 0.0
    rmse: float | None = None
    rmse_before: float | None = None  # fine alignment
    histogram: tuple[float, list[int]] = (0.0, [])
    weak_directions: list[WeakDirection] = field(default_factory=list)


def register_scans(source: Scan, target: Scan, hints: Floats, level: bool, seed: int, threads: int) -> PairResult:
    return conclude(source, target, search(source, target, hints, level, seed, threads, ATTEMPTS, None), level, threads)


def conclude(source: Scan, target: Scan, standing: BestPose | None, level: bool, threads: int) -> PairResult:
    if standing is None:
        return PairResult(
            "failed", ["no surfaces could be matched; the points may be too few or sparse for the voxel size"]
        )
    found = objections(standing)
    verdict = verdict_of(standing, found)
    oriented = bool(standing.evidence.facing_away < MAX_FACING_AWAY * standing.evidence.near)
    fit, before, after = fine_align(source, target, standing.pose, oriented, level, verdict == "failed", threads)
    return PairResult(
        verdict,
        [objection.reason for objection in found],
        fit,
        all(objection.loops_can_answer for objection in found),
        standing.score,
        standing.margin if np.isfinite(standing.margin) else None,
        float(standing.evidence.overlap),
        rms(after),
        rms(before),
        histogram(after),
        weak_directions(fit.holding, level),
    )
