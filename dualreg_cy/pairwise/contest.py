"""Rival poses of one scan on another, carried through DualReg and judged on the clouds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy._kernels.consensus import count_fitting
from dualreg_cy.core.geometry import Flags, Floats, Ids
from dualreg_cy.estimator.dual_space import Proxies, near_anchors, solve_dual_space
from dualreg_cy.estimator.settings import estimator_settings
from dualreg_cy.estimator.table import MatchTable
from dualreg_cy.estimator.three_point import three_point_refine
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.features.surface import Surface
from dualreg_cy.features.view import QUICK_PROBES

from .evidence import Sampling, align, gather_evidence
from .limit import MoveLimit
from .odds import Contradiction, Odds, support
from .scrutiny import Finalist, margin_for, own_noise, scrutinise, sightings
from .suggestions import levelled, suggested_poses

SCREENING = Sampling(points=256, reach=1.2, scale=0.3)
JUDGING = Sampling(points=1000, reach=2.0, scale=0.4)
# A consensus set's pose is a voxel or two off, which would spoil its evidence; a few rounds of ICP cure that.
SCREENING_ICP = {"reach": 2.0, "scale": 0.7, "tolerance": 0.1}
SCREENING_ROUNDS = 3
SCREENING_MARGIN_VOXELS, SCREENING_NOISE_VOXELS = 0.8, 0.1  # what those rounds leave
JUDGING_ICP = {"reach": 3.0, "scale": 0.8, "tolerance": 0.05}
JUDGING_ROUNDS = 10
FINALISTS = 4
CHALLENGED_SUPPORT = 9.0
HOPELESS_SCORE_GAP = 8.0  # a pose this far behind after screening has never caught up
SERIOUS_SUPPORT_GAP = 4.0
MATCH_RESIDUAL_VOXELS = 1.5
DUAL_SPACE_ROUNDS = 2  # in each of its two phases; point-to-plane ICP follows, and converges faster
REPEAT_VOXELS = 0.4  # closer than this, a later attempt has found the same pose again
SAME_POSE_VOXELS = 1.5  # RMS distance between where two poses put the source, in first-try voxels


@dataclass(frozen=True)
class Contender:
    finalist: Finalist
    odds: Odds


@dataclass(frozen=True)
class Ranking:
    contenders: list[Contender]  # clearly different poses, the best first
    mirror_margin: float  # of the best over the best reflection
    noise: float
    tried_voxels: tuple[float, ...]
    scatter: float  # that the scans show by themselves; `noise` may be more

    @property
    def best(self) -> Contender:
        return self.contenders[0]

    def margin_of(self, contender: Contender) -> float:
        """Over the best of the others; infinite if there is none."""
        others = [other.odds for other in self.contenders if other is not contender]
        return min(map(contender.odds.lead_over, others), default=np.inf)


class Contest:
    def __init__(
        self, source: OrientedScan, target: OrientedScan, level: bool, seed: int, threads: int, limit: MoveLimit | None
    ) -> None:
        assert source.view and target.view
        self._scans, self._level, self._seed, self._threads = (source, target), level, seed, threads
        self._limit, self._is_challenged = limit, False
        self._views, self._judged = (source.view, target.view), (source.judging, target.judging)
        self._voxel, self.oriented = source.scales.voxel, source.has_evident_view and target.has_evident_view
        probes = source.judging.sample(SCREENING.points).points
        probes = np.column_stack([probes, np.ones(len(probes))])
        self._spread = np.linalg.cholesky(probes.T @ probes / len(probes) + np.diag([1e-6 * self._voxel**2] * 3 + [0]))
        self._tables: list[tuple[MatchTable, float]] = []
        self._voxels: list[float] = []
        self._finalists: list[Finalist] = []
        self._seen: dict[float, list[Ids]] = {}  # the finalists' sightings, by the noise that they allow for

    def add_matches(self, table: MatchTable, voxel: float, threshold: float | None = None) -> None:
        """The matches of one attempt. `threshold` is the residual below which one fits."""
        self._tables.append((table, threshold or MATCH_RESIDUAL_VOXELS * voxel))
        self._voxels.append(voxel)

    def enter(self, poses: Floats, surfaces: tuple[Surface, Surface]) -> None:
        """Screens rough poses on the two scans' surfaces, and admits the best few that are new."""
        reach = SCREENING_ICP["reach"] * surfaces[0].voxel
        if not len(poses := poses[self._allows(poses, 2 * reach)]):
            return
        poses = self._refined(surfaces, poses, SCREENING.points, SCREENING_ICP, SCREENING_ROUNDS)
        if not len(poses := poses[self._allows(poses, reach)]):
            return
        evidence = gather_evidence(surfaces, poses, SCREENING, self._level, self._threads)
        seen = sightings(*self._views, poses, SCREENING_MARGIN_VOXELS * surfaces[0].voxel, QUICK_PROBES, self._threads)
        scores = support(evidence, self._matches(poses), self.oriented)
        finalists = poses[self._shortlist(poses, scores - self._contradiction(seen, SCREENING_NOISE_VOXELS).penalty)]
        if not len(finalists):
            return
        if not self._level:  # the dual-space fit cannot be held level
            finalists[0] = self._dual_space(finalists[0], *self._tables[-1])
        self._admit(self._refined(self._judged, finalists, JUDGING.points, JUDGING_ICP, JUDGING_ROUNDS))

    def _admit(self, poses: Floats) -> None:
        if not len(poses := poses[[self._is_new(pose) for pose in poses]]):
            return
        evidence = gather_evidence(self._judged, poses, JUDGING, self._level, self._threads)
        for number, pose in enumerate(poses):
            if self._is_new(pose):
                finalist = scrutinise(*self._scans, pose, evidence[number], self._level, self._threads)
                if self._allows(finalist.aligned.pose):
                    self._finalists.append(finalist)

    def _is_new(self, pose: Floats) -> bool:
        return bool(self._apart(self._poses(), pose, REPEAT_VOXELS * self._voxel).all())

    def rankings(self, with_challenges: bool) -> Iterator[Ranking | None]:
        """After an attempt. A well-supported pose must first face the rivals that a building suggests, once."""
        ranking = self.ranking()
        if with_challenges and not self._is_challenged and ranking and ranking.best.odds.support >= CHALLENGED_SUPPORT:
            source, target = self._scans
            poses = suggested_poses(source.coarse, target.coarse, ranking.best.finalist.aligned.pose)
            upright = poses[poses[:, 2, 2] > 0]
            poses = levelled(upright, np.zeros((len(upright), 3))) if self._level else poses
            self.enter(poses, (source.coarse, target.coarse))
            ranking, self._is_challenged = self.ranking(), True
        yield ranking

    def _allows(self, poses: Floats, slack: float = 0.0) -> Flags:
        return self._limit.allows(poses, slack) if self._limit else np.ones(poses.shape[:-2], bool)

    def ranking(self) -> Ranking | None:
        poses = self._poses()
        if not (proper := np.linalg.det(poses) > 0).any():
            return None
        entries = list(zip(self._finalists, self._matches(poses), strict=True))
        rough = np.array([support(one.evidence, matches, self.oriented) for one, matches in entries])
        # Scans also differ by what neither shows alone, such as a sensor's motion. The best-fitting serious pose tells.
        serious = np.flatnonzero(rough >= rough.max() - SERIOUS_SUPPORT_GAP)
        scatter = own_noise(*self._views, self._voxel)
        noise = max(scatter, min(self._finalists[i].residual for i in serious))
        seen = self._seen.setdefault(noise, [])
        seen += list(sightings(*self._views, poses[len(seen) :], margin_for(noise, self._voxel), None, self._threads))
        odds = [
            Odds(
                float(support(one.evidence, matches, self.oriented, one.residual / noise)),
                self._contradiction(own, noise / self._voxel),
            )
            for (one, matches), own in zip(entries, seen, strict=True)
        ]
        scores, kept = np.array([one.score for one in odds]), list[int]()
        for number in np.lexsort((-rough, -scores)):
            if proper[number] and self._apart(poses[kept], poses[number]).all():
                kept.append(number)
        mirror_margin = float(scores[kept[0]] - scores[~proper].max(initial=-np.inf))
        return Ranking(
            [Contender(self._finalists[i], odds[i]) for i in kept], mirror_margin, noise, tuple(self._voxels), scatter
        )

    def _poses(self) -> Floats:
        return np.reshape([finalist.aligned.pose for finalist in self._finalists], (-1, 4, 4))

    def _contradiction(self, seen: Ids, noise_voxels: float) -> Contradiction:
        source, target = self._views
        moved_share = max(source.moved_share, target.moved_share)
        return Contradiction.from_sightings(seen, (target.is_evident, source.is_evident), noise_voxels, moved_share)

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
        counts = [count_fitting(table.rows, poses, threshold) for table, threshold in self._tables]
        return np.mean(counts, axis=0)

    def _apart(self, poses: Floats, pose: Floats, distance: float | None = None) -> Flags:
        distance_sq = (((poses - pose) @ self._spread) ** 2).sum(axis=(1, 2))
        return distance_sq > (SAME_POSE_VOXELS * self._voxel if distance is None else distance) ** 2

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
