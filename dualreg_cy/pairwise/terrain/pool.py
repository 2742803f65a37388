"""The pool of hypotheses for terrain, in which poses from matches and from plan view are fitted and scored as reliefs.

Free space is no evidence here, since ground changes and plants grow. What counts is how much still agrees.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.pairwise.hypotheses.hypothesis import Hypothesis, Ranking
from dualreg_cy.pairwise.hypotheses.pool import SCORING, SCREENING, HypothesisPool
from dualreg_cy.pairwise.options import SearchOptions
from dualreg_cy.pairwise.refine.icp import VoxelPose
from dualreg_cy.pairwise.score.evidence import gather_evidence
from dualreg_cy.pairwise.score.free_space import NO_CONFLICT
from dualreg_cy.pairwise.score.odds import FULL_SUPPORT, Odds
from dualreg_cy.pairwise.verdict import FAILED_SCORE

from .fit import CHANCE_SIGNIFICANCE, ROUGH_CELLS, SCORING_CELLS, ReliefFitter, TerrainFit
from .plan_view import PlanView, frame_pairs
from .stable_part import fit_on_stable_part

SCORING_ROUNDS = 5
PEAKS = 8
HOPELESS_PEAK_SHARE = 0.6  # of the strongest
MIN_FINER = 1.2  # a grid that is hardly finer shows nothing new
KEPT_ALTERNATIVES = 4
SAME_POSE_CELLS = 2.0
PROMISING_SUPPORT = 10.0  # such a pose is first compared only with the places at its own heading


class TerrainPool(HypothesisPool):
    def __init__(self, source: OrientedScan, target: OrientedScan, options: SearchOptions) -> None:
        super().__init__(source, target, options)
        self._fitter, self._cells = ReliefFitter(source, target, options.level, options.threads), SCORING_CELLS[0]
        self._fits: list[TerrainFit] = []  # the best supported first
        self._refined: dict[TerrainFit, Hypothesis] = {}

    def rankings_with_alternatives(self) -> Iterator[Ranking | None]:
        """Yields the ranking after each of ever costlier searches in plan view, which only the first call makes."""
        if self._has_alternatives:
            yield self.ranking()
            return
        self._has_alternatives = True
        views = [PlanView(*self._scans, frames) for frames in frame_pairs(*self._scans, self._options.level)]
        if self._fits and self._fits[0].support >= PROMISING_SUPPORT:
            best = self._fits[0].pose
            frames = (best, np.eye(4)) if self._scans[1].is_overhead else (np.eye(4), np.linalg.inv(best))
            self._add_peaks(PlanView(*self._scans, frames), best)
            yield self.ranking()
        for view in views:
            self._add_peaks(view)
            yield self.ranking()
        if views[0].cell_for(SCORING_CELLS[0]) > MIN_FINER * views[0].cell_for(SCORING_CELLS[1]):
            kept, self._fits, self._cells = self._distinct_fits()[:KEPT_ALTERNATIVES], [], SCORING_CELLS[1]
            for fit in kept:
                self._add_fit(fit.pose)
            self._add_peaks(views[0])
            yield self.ranking()

    def ranking(self) -> Ranking | None:
        """Orders the distinct fits by their support, and refines the best on the finest grid unless it has failed."""
        distinct = self._distinct_fits()
        if not (fits := [fit for fit in distinct if np.linalg.det(fit.pose) > 0][: 1 + KEPT_ALTERNATIVES]):
            return None
        mirrored = max((fit.support for fit in distinct if np.linalg.det(fit.pose) < 0), default=-np.inf)
        # Only the ratio of two significances means anything, so the best keeps its lead however high both are.
        odds = [Odds(fit.support - max(0.0, fits[0].support - FULL_SUPPORT), NO_CONFLICT) for fit in fits]
        hypotheses = [self._hypothesis_of(fit) for fit in fits]
        if odds[0].score >= FAILED_SCORE:
            hypotheses[0] = self._refined_hypothesis_of(fits[0])
        ranked = list(map(Hypothesis.scored, hypotheses, odds))
        return Ranking(ranked, fits[0].support - mirrored, fits[0].noise, self._tried_voxels, fits[0].noise)

    def _keep(self, poses: Floats) -> None:
        """Fits each new pose on a coarse grid, and passes it on unless it is hopeless and there is another."""
        for pose in poses:
            if self._is_new(pose) and (rough := self._fitter.fit(pose, ROUGH_CELLS, rounds=SCORING_ROUNDS)):
                is_serious = rough.overlay.significance > HOPELESS_PEAK_SHARE * CHANCE_SIGNIFICANCE
                if is_serious or not self._fits:
                    self._add_fit(rough.pose)

    def _is_new(self, pose: Floats) -> bool:
        return self._is_apart(self._fits, pose, min((fit.cell for fit in self._fits), default=0.0))

    def _is_apart(self, fits: list[TerrainFit], pose: Floats, distance: float) -> bool:
        return bool((self._distances(np.reshape([fit.pose for fit in fits], (-1, 4, 4)), pose) > distance).all())

    def _add_fit(self, pose: Floats) -> None:
        fit = self._fitter.fit(pose, self._cells, rounds=SCORING_ROUNDS)
        if fit and self._within_limit(fit.pose):
            self._fits = sorted([*self._fits, fit], key=lambda one: -one.support)

    def _add_peaks(self, view: PlanView, near: Floats | None = None) -> None:
        """Correlates the reliefs in one plan view, and fits the strong peaks. `near` fixes the heading."""
        peaks = view.peaks(view.cell_for(self._cells), PEAKS, self._options.threads, near, self._options.limit)
        for peak in peaks:
            is_serious = peak.strength > HOPELESS_PEAK_SHARE * peaks[0].strength or len(self._distinct_fits()) < 2
            if is_serious and self._is_new(pose := self._fitter.at_height(peak.pose)):
                self._add_fit(pose)

    def _distinct_fits(self) -> list[TerrainFit]:
        kept: list[TerrainFit] = []
        for fit in self._fits:
            if self._is_apart(kept, fit.pose, SAME_POSE_CELLS * fit.cell):
                kept.append(fit)
        return kept

    def _refined_hypothesis_of(self, fit: TerrainFit) -> Hypothesis:
        if fit not in self._refined:
            fine = fit_on_stable_part(*self._scans, self._fitter, fit.pose, self._options.threads) or fit
            self._refined[fit] = self._hypothesis_of(replace(fine, start=fit.start))
        return self._refined[fit]

    def _hypothesis_of(self, fit: TerrainFit) -> Hypothesis:
        level, threads = self._options.level, self._options.threads
        evidence = gather_evidence(self._surfaces, fit.pose[None], SCREENING, level, threads)[0]
        aligned = VoxelPose(fit.pose, fit.pose, SCORING.scale * self._surfaces[1].voxel, False)
        return Hypothesis(aligned, replace(evidence, overlap=np.array(fit.overlap)), fit.noise, fit)
