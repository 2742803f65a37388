"""Rival poses of one scan on another, carried through DualReg and judged on the clouds."""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy._kernels.consensus import count_fitting
from dualreg_cy.core.geometry import Floats, Ids
from dualreg_cy.estimator.dual_space import Proxies, near_anchors, solve_dual_space
from dualreg_cy.estimator.settings import estimator_settings
from dualreg_cy.estimator.table import MatchTable
from dualreg_cy.estimator.three_point import three_point_refine
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.features.surface import Surface

from .attempts import ATTEMPTS
from .evidence import Evidence, Sampling, align, gather_evidence, score

SCREENING = Sampling(points=256, reach=1.2, scale=0.3)
JUDGING = Sampling(points=1000, reach=2.0, scale=0.4)
# A consensus set's pose is a voxel or two off, which would spoil its evidence; a few rounds of ICP cure that.
SCREENING_ICP = {"reach": 2.0, "scale": 0.7, "tolerance": 0.1}
SCREENING_ROUNDS = 3
JUDGING_ICP = {"reach": 3.0, "scale": 0.8, "tolerance": 0.05}
JUDGING_ROUNDS = 10
FINALISTS = 4
HOPELESS_SCORE_GAP = 8.0  # a pose this far behind after screening has never caught up
MATCH_RESIDUAL_VOXELS = 1.5
DUAL_SPACE_ROUNDS = 2  # in each of its two phases; point-to-plane ICP follows, and converges faster
SAME_POSE_VOXELS = 1.5  # RMS distance between where two poses put the source, in first-try voxels


@dataclass(frozen=True)
class BestPose:
    """The best pose, and how it stands against the rest."""

    pose: Floats
    evidence: Evidence
    matches: int
    score: float
    margin: float  # over the best clearly different pose; infinite if there is none
    mirror_margin: float  # over the best reflection
    oriented: bool
    tried_voxels: tuple[float, ...]

    @property
    def is_exhaustive(self) -> bool:
        return len(self.tried_voxels) == len(ATTEMPTS)


class Contest:
    def __init__(self, source: OrientedScan, target: OrientedScan, level: bool, seed: int, threads: int) -> None:
        self._scans, self._level, self._seed, self._threads = (source, target), level, seed, threads
        self._views = source.view, target.view
        self.oriented = source.has_evident_view and target.has_evident_view
        self._judged = source.judging, target.judging
        probes = self._judged[0].sample(SCREENING.points).points
        probes = np.column_stack([probes, np.ones(len(probes))])
        self._spread = np.linalg.cholesky(
            probes.T @ probes / len(probes) + np.diag([1e-6 * source.scales.voxel**2] * 3 + [0])
        )
        self._tables: list[tuple[MatchTable, float]] = []
        self._voxels: list[float] = []
        self._poses = np.empty((0, 4, 4))
        self._evidence: Evidence | None = None

    def enter(
        self, poses: Floats, surfaces: tuple[Surface, Surface], table: MatchTable, threshold: float | None = None
    ) -> None:
        """Screens rough poses on the two scans' surfaces, and admits the best few.

        `table` holds the matches that they came from, and `threshold` is the residual below which one fits.
        """
        threshold = threshold or MATCH_RESIDUAL_VOXELS * surfaces[0].voxel
        self._tables.append((table, threshold))
        self._voxels.append(surfaces[0].voxel)
        if not len(poses):
            return
        poses = self._refined(surfaces, poses, SCREENING.points, SCREENING_ICP, SCREENING_ROUNDS)
        evidence = gather_evidence(surfaces, self._views, poses, SCREENING, self._level, self._threads)
        finalists = poses[self._shortlist(poses, score(evidence, self._matches(poses), self.oriented))]
        if not len(finalists):
            return
        if not self._level:  # the dual-space fit cannot be held level
            finalists[0] = self._dual_space(finalists[0], table, threshold)
        finalists = self._refined(self._judged, finalists, JUDGING.points, JUDGING_ICP, JUDGING_ROUNDS)
        evidence = gather_evidence(self._judged, self._views, finalists, JUDGING, self._level, self._threads)
        self._poses = np.concatenate([self._poses, finalists])
        self._evidence = evidence if self._evidence is None else self._evidence + evidence

    def best_pose(self) -> BestPose | None:
        proper = np.linalg.det(self._poses) > 0
        if self._evidence is None or not proper.any():
            return None
        matches = self._matches(self._poses)
        scores = score(self._evidence, matches, self.oriented)
        best = int(np.where(proper, scores, -np.inf).argmax())
        rivals = proper & self._apart(self._poses, self._poses[best])
        margin, mirror_margin = (float(scores[best] - scores[kind].max(initial=-np.inf)) for kind in (rivals, ~proper))
        return BestPose(
            self._poses[best],
            self._evidence[best],
            int(matches[best]),
            float(scores[best]),
            margin,
            mirror_margin,
            self.oriented,
            tuple(self._voxels),
        )

    def _refined(
        self, surfaces: tuple[Surface, Surface], poses: Floats, points: int, voxels: dict[str, float], rounds: int
    ) -> Floats:
        # The smaller cloud is the one sampled, or a scan on a large map would hardly be touched.
        swap = len(surfaces[0].supported) > len(surfaces[1].supported)
        mover, other = surfaces[::-1] if swap else surfaces
        alignment = align(mover.sample(points), other, np.linalg.inv(poses) if swap else poses, self._threads)
        alignment.refine(
            **{name: value * other.voxel for name, value in voxels.items()}, max_rounds=rounds, level=self._level
        )
        return np.linalg.inv(alignment.poses) if swap else alignment.poses

    def _matches(self, poses: Floats) -> Floats:
        """How many matches each pose fits, on average over the attempts."""
        counts = [count_fitting(table.rows, poses, threshold, self._threads) for table, threshold in self._tables]
        return np.mean(counts, axis=0)

    def _apart(self, poses: Floats, pose: Floats) -> Floats:
        distance_sq = (((poses - pose) @ self._spread) ** 2).sum(axis=(1, 2))
        return distance_sq > (SAME_POSE_VOXELS * self._scans[0].scales.voxel) ** 2

    def _shortlist(self, poses: Floats, scores: Floats) -> Ids:
        """The best few that differ from each other, and a reflection if one is ahead of them."""
        mirrored = np.linalg.det(poses) < 0
        left = ~mirrored | (scores >= scores[~mirrored].max(initial=-np.inf))
        chosen: list[int] = []
        while left.any() and len(chosen) < FINALISTS:
            best = int(np.where(left, scores, -np.inf).argmax())
            if (~mirrored[chosen]).sum() > 1 and scores[best] < scores[chosen[0]] - HOPELESS_SCORE_GAP:
                break
            chosen.append(best)
            left &= self._apart(poses, poses[best]) & ~(mirrored & mirrored[best])
        return np.array(chosen, int)

    def _dual_space(self, pose: Floats, table: MatchTable, threshold: float) -> Floats:
        settings = estimator_settings(
            None, inlier_threshold=threshold, early_sigma=threshold / 10, max_rounds=DUAL_SPACE_ROUNDS
        )
        anchors = three_point_refine(table, table.fitting(pose, settings.inlier_threshold), settings, self._seed)
        if anchors is None or np.linalg.det(pose) < 0:
            return pose
        source, target = self._judged
        sources = near_anchors(
            source.sample(SCREENING.points).points, anchors.sources, settings.proxy_radius, self._threads
        )
        return solve_dual_space(replace(anchors, pose=pose), Proxies(sources, target.index), settings, self._threads)
