"""Collects a pair's rough poses from any source, refines the promising ones, and ranks them by their odds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy._kernels.consensus import count_fitting
from dualreg_cy.core.geometry import Flags, Floats, Ids
from dualreg_cy.core.motions import levelled
from dualreg_cy.estimator.dual_space import Proxies, near_anchors, solve_dual_space
from dualreg_cy.estimator.settings import estimator_settings
from dualreg_cy.estimator.table import MatchTable
from dualreg_cy.estimator.three_point import three_point_refine
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.features.surface import Surface
from dualreg_cy.features.view import QUICK_PROBES
from dualreg_cy.pairwise.options import SearchOptions
from dualreg_cy.pairwise.refine.icp import RoughIcp, align_voxels
from dualreg_cy.pairwise.refine.patches import patch_heights
from dualreg_cy.pairwise.refine.residuals import trimmed_rms
from dualreg_cy.pairwise.score.evidence import Evidence, Sampling, gather_evidence
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict, free_space_counts, free_space_margin
from dualreg_cy.pairwise.score.odds import Odds, support

from .hypothesis import Hypothesis, Ranking
from .repeats import repeat_poses

SCREENING = Sampling(points=256, reach=1.2, scale=0.3)
SCORING = Sampling(points=1000, reach=2.0, scale=0.4)
# A consensus set's pose is a voxel or two off, which would spoil its evidence; a few rounds of ICP cure that.
SCREENING_ICP = RoughIcp(SCREENING.points, reach=2.0, scale=0.7, tolerance=0.1, rounds=3)
SCORING_ICP = RoughIcp(SCORING.points, reach=3.0, scale=0.8, tolerance=0.05, rounds=10)
SCREENING_MARGIN_VOXELS, SCREENING_NOISE_VOXELS = 0.8, 0.1  # the error that the screening's ICP leaves
SHORTLIST = 4
HOPELESS_SCORE_GAP = 8.0  # a pose this far behind after screening has never caught up
SERIOUS_SUPPORT_GAP = 4.0  # a pose within this of the best support may be the true one
MIN_SUPPORT_FOR_REPEATS = 9.0  # a weaker pose is not worth testing against the building's repeats
MATCH_RESIDUAL_VOXELS = 1.5
DUAL_SPACE_ROUNDS = 2  # in each of its two phases; point-to-plane ICP follows, and converges faster
MAX_FACING_AWAY = 0.4  # of the overlap; with more, a viewpoint is wrong and the normals' signs mean nothing
RESIDUAL_PROBES = 200
MIN_NOISE_VOXELS = 1e-3  # exact data is still thinned
# Both are RMS distances between where two poses put the source, in the first attempt's voxels.
DUPLICATE_VOXELS = 0.4  # closer than this, a later attempt has found a pose again
SAME_POSE_VOXELS = 1.5  # closer than this, two poses are one answer


@dataclass(frozen=True)
class _AttemptMatches:
    table: MatchTable
    voxel: float
    threshold: float  # a match fits a pose if its residual is below this


class HypothesisPool:
    """Call `add_matches` and then `add_poses` for each attempt, and `ranking` at any time after that."""

    def __init__(self, source: OrientedScan, target: OrientedScan, options: SearchOptions) -> None:
        assert source.view and target.view
        self._scans, self._views, self._options = (source, target), (source.view, target.view), options
        self._surfaces, self._voxel = (source.scoring, target.scoring), source.scales.voxel
        self.oriented = source.has_evident_view and target.has_evident_view
        probes = source.scoring.sample(SCREENING.points).points
        probes = np.column_stack([probes, np.ones(len(probes))])
        self._spread = np.linalg.cholesky(probes.T @ probes / len(probes) + np.diag([1e-6 * self._voxel**2] * 3 + [0]))
        self._matches: list[_AttemptMatches] = []
        self._hypotheses: list[Hypothesis] = []
        self._free_space_by_noise: dict[float, list[Ids]] = {}  # each hypothesis's counts, kept between rankings
        self._has_alternatives = False

    def add_matches(self, table: MatchTable, voxel: float, threshold: float | None = None) -> None:
        """Records one attempt's matches. Those that a pose fits within `threshold` count toward its support."""
        self._matches.append(_AttemptMatches(table, voxel, threshold or MATCH_RESIDUAL_VOXELS * voxel))

    def add_poses(self, poses: Floats, surfaces: tuple[Surface, Surface]) -> None:
        """Screens rough poses cheaply on the two surfaces, and refines and keeps the best few that are new."""
        level, threads, voxel = self._options.level, self._options.threads, surfaces[0].voxel
        if not len(poses := poses[self._within_limit(poses, 2 * SCREENING_ICP.reach * voxel)]):
            return
        poses = SCREENING_ICP.run(surfaces, poses, level, threads)
        if not len(poses := poses[self._within_limit(poses, SCREENING_ICP.reach * voxel)]):
            return
        evidence = gather_evidence(surfaces, poses, SCREENING, level, threads)
        counts = free_space_counts(*self._views, poses, SCREENING_MARGIN_VOXELS * voxel, QUICK_PROBES, threads)
        scores = support(evidence, self._fitting_matches(poses), self.oriented)
        best = poses[self._shortlist(poses, scores - self._conflict(counts, SCREENING_NOISE_VOXELS).penalty)]
        if not len(best):
            return
        if not level:  # the dual-space fit cannot be held level
            best[0] = self._refined_in_dual_space(best[0], self._matches[-1])
        self._keep(SCORING_ICP.run(self._surfaces, best, level, threads))

    def rankings_with_alternatives(self) -> Iterator[Ranking | None]:
        """Yields the ranking once a well-supported best pose has been compared with the repeats of a building."""
        ranking = self.ranking()
        is_due = not self._has_alternatives and self._options.max_drift is None
        if is_due and ranking and ranking.best.odds.support >= MIN_SUPPORT_FOR_REPEATS:
            source, target = self._scans
            poses = repeat_poses(source.coarse, target.coarse, ranking.best.pose)
            if self._options.level:
                poses = levelled(poses[poses[:, 2, 2] > 0])
            self.add_poses(poses, (source.coarse, target.coarse))
            ranking, self._has_alternatives = self.ranking(), True
        yield ranking

    def ranking(self) -> Ranking | None:
        """Scores all hypotheses and orders the distinct ones. Returns None if there are only reflections, or none."""
        poses = self._poses()
        if not (is_proper := np.linalg.det(poses) > 0).any():
            return None
        entries = list(zip(self._hypotheses, self._fitting_matches(poses), strict=True))
        rough = np.array([support(one.evidence, matches, self.oriented) for one, matches in entries])
        # Scans also differ by what neither shows alone, such as a sensor's motion. So the pair's noise is at least the
        # smallest residual among the well-supported poses.
        serious = np.flatnonzero(rough >= rough.max() - SERIOUS_SUPPORT_GAP)
        scatter = max(float(np.hypot(self._views[0].noise, self._views[1].noise)), MIN_NOISE_VOXELS * self._voxel)
        noise = max(scatter, min(self._hypotheses[i].residual for i in serious))
        counts, margin = self._free_space_by_noise.setdefault(noise, []), free_space_margin(noise, self._voxel)
        counts += list(free_space_counts(*self._views, poses[len(counts) :], margin, None, self._options.threads))
        odds = [
            Odds(
                float(support(one.evidence, matches, self.oriented, one.residual / noise)),
                self._conflict(own, noise / self._voxel),
            )
            for (one, matches), own in zip(entries, counts, strict=True)
        ]
        scores, kept = np.array([one.score for one in odds]), list[int]()
        for number in np.lexsort((-rough, -scores)):
            if is_proper[number] and self.differ(poses[kept], poses[number]).all():
                kept.append(number)
        mirror_margin = float(scores[kept[0]] - scores[~is_proper].max(initial=-np.inf))
        ranked = [self._hypotheses[i].scored(odds[i]) for i in kept]
        return Ranking(ranked, mirror_margin, noise, self._tried_voxels, scatter)

    def _distances(self, poses: Floats, pose: Floats) -> Floats:
        """Returns the RMS distance between where each of `poses` and where `pose` put the source's points."""
        return np.sqrt((((poses - pose) @ self._spread) ** 2).sum(axis=(1, 2)))

    def differ(self, poses: Floats, pose: Floats) -> Flags:
        """Flags those of `poses` that are another answer than `pose`."""
        return self._distances(poses, pose) > SAME_POSE_VOXELS * self._voxel

    def _is_new(self, pose: Floats) -> bool:
        return bool((self._distances(self._poses(), pose) > DUPLICATE_VOXELS * self._voxel).all())

    def _within_limit(self, poses: Floats, slack: float = 0.0) -> Flags:
        limit = self._options.limit
        return limit.allows(poses, slack) if limit else np.ones(poses.shape[:-2], bool)

    def _poses(self) -> Floats:
        return np.reshape([one.pose for one in self._hypotheses], (-1, 4, 4))

    @property
    def _tried_voxels(self) -> tuple[float, ...]:
        return tuple(one.voxel for one in self._matches)

    def _keep(self, poses: Floats) -> None:
        """Turns each new pose into a hypothesis, and stores it if it is still within the move limit."""
        if not len(poses := poses[[self._is_new(pose) for pose in poses]]):
            return
        evidence = gather_evidence(self._surfaces, poses, SCORING, self._options.level, self._options.threads)
        for number, pose in enumerate(poses):
            if self._is_new(pose) and self._within_limit((one := self._measured(pose, evidence[number])).pose):
                self._hypotheses.append(one)

    def _measured(self, pose: Floats, evidence: Evidence) -> Hypothesis:
        """Aligns a pose down to the scans' noise, and measures the residual that is left."""
        oriented, threads = bool(evidence.facing_away < MAX_FACING_AWAY * evidence.near), self._options.threads
        aligned = align_voxels(*self._surfaces, pose, oriented, self._options.level, threads)
        residual = trimmed_rms(patch_heights(*self._scans, aligned.pose, RESIDUAL_PROBES, oriented, threads))
        return Hypothesis(aligned, evidence, self._voxel if residual is None else residual, None)

    def _conflict(self, counts: Ids, noise_voxels: float) -> FreeSpaceConflict:
        source, target = self._views
        moved_share = max(source.moved_share, target.moved_share)
        return FreeSpaceConflict.from_counts(counts, (target.is_evident, source.is_evident), noise_voxels, moved_share)

    def _fitting_matches(self, poses: Floats) -> Floats:
        """Returns how many matches each pose fits, on average over the attempts."""
        return np.mean([count_fitting(one.table.rows, poses, one.threshold) for one in self._matches], axis=0)

    def _shortlist(self, poses: Floats, scores: Floats) -> Ids:
        """Picks the best few poses that differ from each other, and one reflection if it is ahead of them."""
        mirrored = np.linalg.det(poses) < 0
        left = ~mirrored | (scores >= scores[~mirrored].max(initial=-np.inf))
        chosen: list[int] = []
        while left.any() and len(chosen) < SHORTLIST:
            best = int(np.where(left, scores, -np.inf).argmax())
            if (~mirrored[chosen]).sum() > 1 and scores[best] < scores[chosen[0]] - HOPELESS_SCORE_GAP:
                break
            chosen.append(best)
            left &= self.differ(poses, poses[best]) & ~(mirrored & mirrored[best])
        return np.array(chosen, int)

    def _refined_in_dual_space(self, pose: Floats, matches: _AttemptMatches) -> Floats:
        """Runs the paper's three-point refinement and dual-space solver on the matches that a pose fits."""
        table, threshold, threads = matches.table, matches.threshold, self._options.threads
        settings = estimator_settings(
            None, inlier_threshold=threshold, early_sigma=threshold / 10, max_rounds=DUAL_SPACE_ROUNDS
        )
        anchors = three_point_refine(table, table.fitting(pose, threshold), settings, self._options.seed)
        if anchors is None or np.linalg.det(pose) < 0:
            return pose
        source, target = self._surfaces
        sources = near_anchors(source.sample(SCREENING.points).points, anchors.sources, settings.proxy_radius, threads)
        return solve_dual_space(replace(anchors, pose=pose), Proxies(sources, target.index), settings, threads)
