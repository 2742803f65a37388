"""Two prepared scans in, a judged pose out."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scales import FIRST_TRY_PER_GIVEN_VOXEL
from dualreg_cy.features.scan import OrientedScan, Scan

from .attempts import ATTEMPTS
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
    tried_voxels: tuple[float, ...] = ()

    def __str__(self) -> str:
        voxels = ", ".join(f"{voxel / FIRST_TRY_PER_GIVEN_VOXEL:.3g}" for voxel in self.tried_voxels[1:])
        again = [f"it needed more tries, with features at voxels of {voxels}"] if voxels else []
        return "; ".join([self.verdict, *self.reasons, *again])


def register_scans(source: Scan, target: Scan, hints: Floats, level: bool, seed: int, threads: int) -> PairResult:
    return conclude(source, target, search(source, target, hints, level, seed, threads, ATTEMPTS, None), level, threads)


def conclude(
    source: OrientedScan, target: OrientedScan, best: BestPose | None, level: bool, threads: int
) -> PairResult:
    if best is None:
        return PairResult(
            "failed", ["no surfaces could be matched; the points may be too few or sparse for the voxel size"]
        )
    found = objections(best)
    verdict = verdict_of(best, found)
    oriented = bool(best.evidence.facing_away < MAX_FACING_AWAY * best.evidence.near)
    fit, before, after = fine_align(source, target, best.pose, oriented, level, verdict == "failed", threads)
    return PairResult(
        verdict,
        [objection.reason for objection in found],
        fit,
        all(objection.loops_can_answer for objection in found),
        best.score,
        best.margin if np.isfinite(best.margin) else None,
        float(best.evidence.overlap),
        rms(after),
        rms(before),
        histogram(after),
        weak_directions(fit.holding, level),
        best.tried_voxels,
    )
