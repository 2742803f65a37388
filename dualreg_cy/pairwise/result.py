"""A judged pose between two working frames. A survey's links are these, and a `Registration` restates one."""

from dataclasses import dataclass, field, replace

import numpy as np

from dualreg_cy.features.scales import FIRST_TRY_PER_GIVEN_VOXEL
from dualreg_cy.features.scan import OrientedScan

from .change import Change
from .hypotheses.hypothesis import Ranking, ScoredHypothesis
from .options import SearchOptions
from .refine.fine import FineFit, Fit, fine_align, fine_align_terrain, voxel_fit
from .refine.residuals import histogram, trimmed_rms
from .refine.scale import NO_SCALE_MISFIT, ScaleMisfit
from .score.flat_offsets import FlatOffsets
from .score.odds import Odds
from .verdict import Verdict, WeakDirection, is_loose, objections, verdict_of, weak_directions


@dataclass(frozen=True)
class PairResult:
    verdict: Verdict
    reasons: list[str]
    fit: Fit | None = None  # None if there is no pose at all
    others_can_confirm: bool = False  # nothing speaks against the pose that other scans could not answer
    odds: Odds | None = None
    margin: float | None = None  # the lead over the best other pose; None if there is no other
    overlap: float = 0.0
    rmse: float | None = None
    rmse_before: float | None = None  # before fine alignment
    histogram: tuple[float, list[int]] = (0.0, [])
    weak_directions: list[WeakDirection] = field(default_factory=list)
    noise: float = 0.0
    tried_voxels: tuple[float, ...] = ()
    is_loose: bool = False  # the overlap can slide or turn
    rivals: tuple["PairResult", ...] = ()  # the next best poses, which a survey's other scans may favour
    scale_misfit: ScaleMisfit = NO_SCALE_MISFIT
    change: Change | None = None
    offsets: FlatOffsets | None = None

    def doubted(self, *reasons: str) -> "PairResult":
        """Adds reasons for doubt, if there are any, which turn a good verdict into a doubtful one."""
        verdict = "doubtful" if reasons and self.verdict == "good" else self.verdict
        return replace(self, verdict=verdict, reasons=[*reasons, *self.reasons])

    def __str__(self) -> str:
        voxels = ", ".join(f"{voxel / FIRST_TRY_PER_GIVEN_VOXEL:.3g}" for voxel in self.tried_voxels[1:])
        again = [f"it needed more tries, with features at voxels of {voxels}"] if voxels else []
        return "; ".join([self.verdict, *self.reasons, *again])


NO_POSE = PairResult("failed", ["no surfaces could be matched; the points may be too few or sparse for the voxel size"])


def conclude(source: OrientedScan, target: OrientedScan, ranking: Ranking | None, options: SearchOptions) -> PairResult:
    """Aligns the best hypothesis of a ranking finely, and gives its verdict."""
    return result_of(source, target, ranking, ranking.best, options) if ranking else NO_POSE


def result_of(
    source: OrientedScan,
    target: OrientedScan,
    ranking: Ranking,
    hypothesis: ScoredHypothesis,
    options: SearchOptions,
    *,
    finely: bool = True,
) -> PairResult:
    """Gives any one hypothesis its verdict and its figures. Unless `finely`, its pose stays as the voxels left it."""
    found, margin = objections(ranking, hypothesis), ranking.margin_of(hypothesis)
    verdict, aligned = verdict_of(hypothesis.odds, found), hypothesis.aligned
    level, threads = options.level, options.threads
    if hypothesis.terrain:
        fine = fine_align_terrain(source, target, hypothesis.terrain, level, threads)
    elif finely:
        fine = fine_align(source, target, aligned, level, verdict == "failed", threads)
    else:
        rough = voxel_fit(source, target, aligned.pose, aligned.scale, aligned.oriented, threads)
        fine = FineFit(rough, np.array([hypothesis.residual]), np.array([hypothesis.residual]), NO_SCALE_MISFIT)
    fit, before, after = fine.fit, fine.before, fine.after
    return PairResult(
        verdict,
        [objection.reason for objection in found],
        fit,
        all(objection.others_can_answer for objection in found),
        hypothesis.odds,
        margin if np.isfinite(margin) else None,
        float(hypothesis.evidence.overlap),
        trimmed_rms(after),
        trimmed_rms(before),
        histogram(after),
        weak_directions(fit.holding, level),
        ranking.noise,
        ranking.tried_voxels,
        is_loose(hypothesis),
        scale_misfit=fine.scale_misfit,
        offsets=fine.offsets,
    )
