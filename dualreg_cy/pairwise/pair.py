"""Two prepared scans in, a judged pose out."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scales import FIRST_TRY_PER_GIVEN_VOXEL
from dualreg_cy.features.scan import OrientedScan, Scan

from .attempts import ATTEMPTS
from .contest import Contender, Ranking
from .fine import Fit, fine_align, measure, voxel_fit
from .odds import Odds
from .residuals import histogram, rms
from .search import search
from .verdict import Verdict, WeakDirection, is_loose, objections, verdict_of, weak_directions


@dataclass(frozen=True)
class PairResult:
    verdict: Verdict
    reasons: list[str]
    fit: Fit | None = None  # None if there is no pose at all
    others_can_confirm: bool = False  # nothing speaks against the pose that other scans could not answer
    odds: Odds | None = None
    margin: float | None = None
    overlap: float = 0.0
    rmse: float | None = None
    rmse_before: float | None = None  # fine alignment
    histogram: tuple[float, list[int]] = (0.0, [])
    weak_directions: list[WeakDirection] = field(default_factory=list)
    noise: float = 0.0
    tried_voxels: tuple[float, ...] = ()
    is_loose: bool = False  # the overlap can slide or turn
    rivals: tuple["PairResult", ...] = ()  # for a survey, whose other scans may favour one of them

    def __str__(self) -> str:
        voxels = ", ".join(f"{voxel / FIRST_TRY_PER_GIVEN_VOXEL:.3g}" for voxel in self.tried_voxels[1:])
        again = [f"it needed more tries, with features at voxels of {voxels}"] if voxels else []
        return "; ".join([self.verdict, *self.reasons, *again])


def register_scans(source: Scan, target: Scan, hints: Floats, level: bool, seed: int, threads: int) -> PairResult:
    return conclude(source, target, search(source, target, hints, level, seed, threads, ATTEMPTS, None, None), level, threads)


def conclude(
    source: OrientedScan, target: OrientedScan, ranking: Ranking | None, level: bool, threads: int
) -> PairResult:
    if ranking is None:
        return PairResult(
            "failed", ["no surfaces could be matched; the points may be too few or sparse for the voxel size"]
        )
    return result_of(source, target, ranking, ranking.best, level, threads, finely=True)


def result_of(
    source: OrientedScan,
    target: OrientedScan,
    ranking: Ranking,
    contender: Contender,
    level: bool,
    threads: int,
    *,
    finely: bool,
) -> PairResult:
    found, margin = objections(ranking, contender), ranking.margin_of(contender)
    verdict = verdict_of(contender.odds, found)
    if ground := contender.finalist.ground:
        fit, after = measure(source, target, ground.pose, contender.finalist.aligned.scale, False, threads)
        before = after
    elif finely:
        fit, before, after = fine_align(source, target, contender.finalist.aligned, level, verdict == "failed", threads)
    else:
        fit = voxel_fit(source, target, contender.finalist.aligned, threads)
        before = after = np.array([contender.finalist.residual])
    return PairResult(
        verdict,
        [objection.reason for objection in found],
        fit,
        all(objection.others_can_answer for objection in found),
        contender.odds,
        margin if np.isfinite(margin) else None,
        float(contender.finalist.evidence.overlap),
        rms(after),
        rms(before),
        histogram(after),
        weak_directions(fit.holding, level),
        ranking.noise,
        ranking.tried_voxels,
        is_loose(contender.finalist),
    )
