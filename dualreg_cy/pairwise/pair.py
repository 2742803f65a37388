"""Two prepared scans in, a judged pose out."""

from dataclasses import dataclass, field, replace

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scales import FIRST_TRY_PER_GIVEN_VOXEL
from dualreg_cy.features.scan import OrientedScan, Scan

from .attempts import ATTEMPTS
from .change import Change, change_between
from .contest import Contender, Ranking
from .fine import FineFit, Fit, fine_align, fit_on_ground, voxel_fit
from .limit import MoveLimit
from .odds import MIN_LEAD, Odds
from .residuals import histogram, rms
from .search import search
from .stretch import NO_STRETCH, Stretch
from .verdict import MIN_SCORE, Verdict, WeakDirection, is_loose, objections, verdict_of, weak_directions

NOTHING_WITHIN = "nothing fits within --max-move"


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
    stretch: Stretch = NO_STRETCH
    change: Change | None = None

    def doubted(self, *reasons: str) -> "PairResult":
        verdict = "doubtful" if reasons and self.verdict == "good" else self.verdict
        return replace(self, verdict=verdict, reasons=[*reasons, *self.reasons])

    def __str__(self) -> str:
        voxels = ", ".join(f"{voxel / FIRST_TRY_PER_GIVEN_VOXEL:.3g}" for voxel in self.tried_voxels[1:])
        again = [f"it needed more tries, with features at voxels of {voxels}"] if voxels else []
        return "; ".join([self.verdict, *self.reasons, *again])


def register_scans(
    source: Scan, target: Scan, hints: Floats, level: bool, seed: int, threads: int, limit: MoveLimit | None
) -> PairResult:
    ranking = search(source, target, hints, level, seed, threads, ATTEMPTS, None, limit)
    result = conclude(source, target, ranking, level, threads)
    if ranking and result.fit and result.verdict != "failed":
        result = replace(result, change=change_between(source, target, ranking, result.fit.pose))
    if result.verdict != "failed" and result.stretch.is_clear:
        way = "larger" if result.stretch.growth > 0 else "smaller"
        result = result.doubted(f"the source fits clearly better when it is made {way}; --scale solves for its scale")
    if limit is None or (ranking and result.verdict == "good" and not ranking.best.odds.contradiction.is_two_sided):
        return result
    # Without its rivals, the best of some wrong poses may pass for a fit. So the limit is lifted, only to check that.
    free = search(source, target, hints, level, seed, threads, ATTEMPTS, None, None)
    if free and not objections(free, free.best):
        move = limit.move_of(free.best.finalist.aligned.pose)
        if move > limit.farthest and (not ranking or free.best.odds.lead_over(ranking.best.odds) >= MIN_LEAD):
            return PairResult("failed", [f"{NOTHING_WITHIN}; the scans fit after a move of {move:.3g}"])
    fits = ranking and ranking.best.odds.support >= MIN_SCORE and result.verdict != "failed"
    return result if fits else PairResult("failed", [NOTHING_WITHIN])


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
    finalist = contender.finalist
    if finalist.ground:
        fine = fit_on_ground(source, target, finalist.ground, level, threads)
    elif finely:
        fine = fine_align(source, target, finalist.aligned, level, verdict == "failed", threads)
    else:
        residuals = np.array([finalist.residual])
        fine = FineFit(voxel_fit(source, target, finalist.aligned, threads), residuals, residuals, NO_STRETCH)
    fit, before, after = fine.fit, fine.before, fine.after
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
        is_loose(finalist),
        stretch=fine.stretch,
    )
