"""The contest between rival poses on terrain. Poses from matches and from plan view are judged alike.

Nothing contradicts a pose here, since ground changes and plants grow. What counts is how much still agrees.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.pairwise.contest import JUDGING, SCREENING, Contender, Contest, Ranking
from dualreg_cy.pairwise.evidence import gather_evidence
from dualreg_cy.pairwise.fine import VoxelPose
from dualreg_cy.pairwise.limit import MoveLimit
from dualreg_cy.pairwise.odds import FULL_SUPPORT, UNSEEN, Odds
from dualreg_cy.pairwise.scrutiny import Finalist
from dualreg_cy.pairwise.verdict import FAILED_SCORE

from .ground import Ground, Reliefs
from .overlay import Overlay
from .stable_part import finely
from .upright import PlanView, frame_pairs

ROUGH_CELLS = 24  # across the smaller scan: for a pose that may be a voxel or two off
JUDGING_CELLS = (56, 120)  # the second only if the first leaves doubt
RIVAL_ROUNDS = 5
PEAKS = 8
HOPELESS_PEAK_SHARE = 0.6  # of the strongest
MIN_FINER = 1.2  # a grid that is hardly finer shows nothing new
KEPT_RIVALS = 4
SAME_POSE_CELLS = 2.0
# So a lead of 3 takes a third more significance than the next pose has, or a little less if the heights agree better.
SUPPORT_PER_SIGNIFICANCE, SUPPORT_PER_EXPLAINED = 10.0, 1.5
IDLE_SIGNIFICANCE = 4.5  # the best place between unrelated sites has about this
MAX_EXPLAINED = 10.0
PROMISING_SUPPORT = 10.0


def support_of(overlay: Overlay) -> float:
    pattern = SUPPORT_PER_SIGNIFICANCE * np.log(max(overlay.significance, 1) / IDLE_SIGNIFICANCE)
    return float(pattern + SUPPORT_PER_EXPLAINED * np.log(np.clip(overlay.explained, 1, MAX_EXPLAINED)))


class TerrainContest(Contest):
    def __init__(
        self, source: OrientedScan, target: OrientedScan, level: bool, seed: int, threads: int, limit: MoveLimit | None
    ) -> None:
        super().__init__(source, target, level, seed, threads, limit)
        self._reliefs, self._cells = Reliefs(source, target, level, threads), JUDGING_CELLS[0]
        self._grounds: list[Ground] = []
        self._fine: dict[Ground, Finalist] = {}

    def _admit(self, poses: Floats) -> None:
        for pose in poses:
            if self._is_new(pose) and (rough := self._reliefs.fitted(pose, ROUGH_CELLS, rounds=RIVAL_ROUNDS)):
                is_serious = rough.overlay.significance > HOPELESS_PEAK_SHARE * IDLE_SIGNIFICANCE
                if is_serious or not self._grounds:
                    self._judge(rough.pose)

    def _is_new(self, pose: Floats) -> bool:
        cell = min((ground.cell for ground in self._grounds), default=0.0)
        return bool(self._apart(np.reshape([one.pose for one in self._grounds], (-1, 4, 4)), pose, cell).all())

    def _judge(self, pose: Floats) -> None:
        ground = self._reliefs.fitted(pose, self._cells, rounds=RIVAL_ROUNDS)
        if ground and self._allows(ground.pose):
            self._grounds = sorted([*self._grounds, ground], key=lambda one: -support_of(one.overlay))

    def rankings(self, with_challenges: bool) -> Iterator[Ranking | None]:
        """After ever costlier searches in plan view. No pose is believed before the first has given it rivals."""
        if self._is_challenged:
            yield self.ranking()
            return
        self._is_challenged = True
        views = [PlanView(*self._scans, frames) for frames in frame_pairs(*self._scans, self._level)]
        if self._grounds and support_of(self._grounds[0].overlay) >= PROMISING_SUPPORT:
            best = self._grounds[0].pose
            frames = (best, np.eye(4)) if self._scans[1].is_overhead else (np.eye(4), np.linalg.inv(best))
            self._search(PlanView(*self._scans, frames), best)
            yield self.ranking()
        for view in views:
            self._search(view)
            yield self.ranking()
        if views[0].cell_for(JUDGING_CELLS[0]) > MIN_FINER * views[0].cell_for(JUDGING_CELLS[1]):
            kept, self._grounds, self._cells = self._distinct()[:KEPT_RIVALS], [], JUDGING_CELLS[1]
            for ground in kept:
                self._judge(ground.pose)
            self._search(views[0])
            yield self.ranking()

    def _search(self, view: PlanView, near: Floats | None = None) -> None:
        peaks = view.peaks(view.cell_for(self._cells), PEAKS, self._threads, near, self._limit)
        for peak in peaks:
            is_serious = peak.strength > HOPELESS_PEAK_SHARE * peaks[0].strength or len(self._distinct()) < 2
            if is_serious and self._is_new(pose := self._reliefs.at_height(peak.pose)):
                self._judge(pose)

    def _distinct(self) -> list[Ground]:
        kept: list[Ground] = []
        for ground in self._grounds:
            others = np.reshape([one.pose for one in kept], (-1, 4, 4))
            if self._apart(others, ground.pose, SAME_POSE_CELLS * ground.cell).all():
                kept.append(ground)
        return kept

    def ranking(self) -> Ranking | None:
        distinct = self._distinct()
        if not (grounds := [ground for ground in distinct if np.linalg.det(ground.pose) > 0][: 1 + KEPT_RIVALS]):
            return None
        supports = np.array([support_of(ground.overlay) for ground in grounds])
        mirrored = max((support_of(one.overlay) for one in distinct if np.linalg.det(one.pose) < 0), default=-np.inf)
        # Only the ratio of two significances means anything, so the best keeps its lead however high both are.
        odds = [Odds(float(own), UNSEEN) for own in supports - max(0.0, supports[0] - FULL_SUPPORT)]
        finalists = [self._finalist_at(ground) for ground in grounds]
        if odds[0].score >= FAILED_SCORE:
            finalists[0] = self._finely(grounds[0])
        noise = grounds[0].overlay.noise * grounds[0].cell
        contenders = list(map(Contender, finalists, odds))
        return Ranking(contenders, float(supports[0] - mirrored), noise, tuple(self._voxels), noise)

    def _finely(self, ground: Ground) -> Finalist:
        if ground not in self._fine:
            fine = finely(*self._scans, self._reliefs, ground.pose, self._threads) or ground
            self._fine[ground] = self._finalist_at(replace(fine, start=ground.start))
        return self._fine[ground]

    def _finalist_at(self, ground: Ground) -> Finalist:
        evidence = gather_evidence(self._judged, ground.pose[None], SCREENING, self._level, self._threads)[0]
        noise = ground.overlay.noise * ground.cell
        aligned = VoxelPose(ground.pose, ground.pose, JUDGING.scale * self._judged[1].voxel, False)
        return Finalist(aligned, replace(evidence, overlap=np.array(ground.overlap)), noise, ground)
