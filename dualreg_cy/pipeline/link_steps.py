"""A survey's work on pairs of scans, as steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dualreg_cy.core.settings import Settings
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged
from dualreg_cy.pairwise.result import PairResult
from dualreg_cy.results.survey import ScanFile
from dualreg_cy.survey.linking.links import MeasureJob, Measurement, PairJob

from .steps import Runner, Stage, Step, all_succeeded, key_of

ROUGH_SECONDS: dict[Stage, float] = {"register": 0.06, "adjust": 0.008}
POSE_KEY_DECIMALS = 6  # in voxels: poses that differ by less give the same measurement


@dataclass(frozen=True)
class StepWorkers:
    """Jobs number the scans by their place in `scans`, and in `described`."""

    runner: Runner
    scans: list[ScanFile]
    described: list[Step[Staged[Scan]]]
    shared: SharedScales
    settings: Settings

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]:
        # Keyed without the hints: a pose that passed the verdict stays valid when the prediction shifts a little.
        return all_succeeded(self.runner.run([self._step("register", "link", job, job.effort) for job in jobs]))

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]:
        steps = []
        for job in jobs:
            pose = np.round(job.pose / [1, 1, 1, self.shared.scales.voxel], POSE_KEY_DECIMALS) + 0.0
            steps.append(self._step("adjust", "measure", job, pose[:3].tolist(), job.scale, job.oriented))
        return all_succeeded(self.runner.run(steps))

    def _step(self, stage: Stage, kind: str, job: PairJob | MeasureJob, *more: object) -> Step[Any]:
        source, target = self.scans[job.source], self.scans[job.target]
        key = key_of(kind, source.key, target.key, self.shared, self.settings, *more)
        work, inputs = partial(_run, job, self.settings), tuple(self.described[number] for number in job.scans)
        return Step(stage, f"{source.name} + {target.name}", key, work, inputs, ROUGH_SECONDS[stage])


def _run(job: PairJob | MeasureJob, settings: Settings, *described: Staged[Scan]) -> Any:
    scans = {number: staged.scan for number, staged in zip(job.scans, described, strict=True)}
    return job.run(scans.__getitem__, settings.level, settings.seed, 1)
