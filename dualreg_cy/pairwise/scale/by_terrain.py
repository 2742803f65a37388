"""Scale hypotheses for terrain: the two reliefs are correlated in plan view at each of a sweep of scales."""

from dataclasses import replace
from itertools import product

import numpy as np

from dualreg_cy.core.geometry import Floats, scale_of
from dualreg_cy.core.options import PairOptions
from dualreg_cy.features.scan import ThinnedScan
from dualreg_cy.features.stages import Staged
from dualreg_cy.pairwise.priors import move_limit, prior_poses
from dualreg_cy.pairwise.terrain.fit import FINE_CELLS, ROUGH_CELLS, SCORING_CELLS, ReliefFitter, TerrainFit
from dualreg_cy.pairwise.terrain.plan_view import PlanView, frame_pairs
from dualreg_cy.pairwise.verdict import MAX_SHIFT_SIGMA_CELLS

from .hypothesis import ScaleHypothesis

SEARCH_CELLS = 40
SCALE_STEP = 1.09  # half a step moves the rim by a cell
WIDTH_RATIOS = (1 / 10, 4)  # of the source's width to the target's, within which a scale is sought
SURE_STRENGTH, SURE_SUPPORT = 9.0, 12.0  # a peak that has both ends the sweep
SCORED_PEAKS = 10
MIN_PEAK_SHARE = 0.7  # of the strongest peak; beyond the first two, weaker ones are not fitted


class TerrainScales:
    def __init__(
        self,
        source: Staged[ThinnedScan],
        target: Staged[ThinnedScan],
        settings: PairOptions,
        initial: Floats | None,
        threads: int,
    ) -> None:
        self._scans, self._frames = (source.scan, target.scan), (source.facts.frame, target.facts.frame)
        self._priors, self._limit = prior_poses(source, target, initial), move_limit(source, target, settings, initial)
        self._level, self._threads = settings.level, threads
        self._fitter = ReliefFitter(source.scan, target.scan, settings.level, threads)

    def hypotheses(self) -> list[ScaleHypothesis]:
        """Tries the priors' own scales first, and stops the sweep early at a convincing fit."""
        frames, peaks, found = frame_pairs(*self._scans, self._level), [], list[ScaleHypothesis]()
        scales = [*np.cbrt(np.linalg.det(self._priors)), *_sweep(*PlanView(*self._scans, frames[0]).areas)]
        for (ours, theirs), scale in product(frames, scales):
            view = PlanView(*self._scans, (np.diag([scale, scale, scale, 1]) @ ours, theirs))
            peaks += (own := view.peaks(view.cell_for(SEARCH_CELLS), 2, self._threads, limit=self._limit))
            if own and own[0].strength >= SURE_STRENGTH and (one := self._fitted(own[0].pose)):
                found.append(one)
                if one.score >= SURE_SUPPORT:
                    break
        peaks = sorted(peaks, key=lambda peak: -peak.strength)[:SCORED_PEAKS]
        strong = peaks[:2] + [peak for peak in peaks[2:] if peak.strength > MIN_PEAK_SHARE * peaks[0].strength]
        return [*found, *filter(None, (self._fitted(peak.pose) for peak in strong))]

    def refined(self, hypothesis: ScaleHypothesis) -> ScaleHypothesis:
        fit = self._fitter.fit(hypothesis.pose, FINE_CELLS, with_scale=True)
        return replace(self._hypothesis_of(fit), score=hypothesis.score) if fit else hypothesis

    def _fitted(self, peak_pose: Floats) -> ScaleHypothesis | None:
        """Fits pose and scale from a peak in plan view. Returns None without overlap, or beyond the move limit."""
        rough = self._fitter.fit(pose := self._fitter.at_height(peak_pose), ROUGH_CELLS, with_scale=True)
        fit = self._fitter.fit(rough.pose if rough else pose, SCORING_CELLS[0], with_scale=True)
        return self._hypothesis_of(fit) if fit and (not self._limit or self._limit.allows(fit.pose)) else None

    def _hypothesis_of(self, fit: TerrainFit) -> ScaleHypothesis:
        transform = self._frames[1].file_from_working @ fit.pose @ self._frames[0].working_from_file
        is_held = fit.overlay.precision().growth_sigma * fit.overlay.radius < MAX_SHIFT_SIGMA_CELLS
        return ScaleHypothesis(transform, fit.pose, scale_of(fit.pose), fit.support, is_held)


def _sweep(source_area: float, target_area: float) -> list[float]:
    """Returns the scales to try, starting with those that make the two clouds about equally wide."""
    steps = np.arange(np.log(WIDTH_RATIOS[0]), np.log(WIDTH_RATIOS[1]), np.log(SCALE_STEP))
    return (np.sqrt(target_area / source_area) * np.exp(steps[np.argsort(np.abs(steps))])).tolist()
