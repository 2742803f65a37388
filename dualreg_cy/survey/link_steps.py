"""A survey's work on pairs of scans, as steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dualreg_cy.core.options import PoseOptions
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged
from dualreg_cy.pairwise.result import PairResult
from dualreg_cy.steps.step import Runner, Stage, Step, all_succeeded, key_of

from .linking.links import MeasureJob, Measurement, PairJob
from .scans import PreparedScans

ROUGH_SECONDS: dict[Stage, float] = {"register": 0.06, "adjust": 0.008}
POSE_KEY_DECIMALS = 6  # in voxels: poses that differ by less give the same measurement


@dataclass(frozen=True)
class StepWorkers:
    """Hands the linking's jobs to a runner."""

    runner: Runner
    scans: PreparedScans
    options: PoseOptions

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]:
        steps = []
        for job in jobs:
            mates = [[(self.scans.usable[n].key, pose.tolist()) for n, pose in one.items()] for one in job.companions]
            steps.append(self._step("register", "link", job, job.effort, job.hints.tolist(), job.max_drift, mates))
        return all_succeeded(self.runner.run(steps))

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]:
        steps = []
        for job in jobs:
            pose = np.round(job.pose / [1, 1, 1, self.scans.shared.scales.voxel], POSE_KEY_DECIMALS) + 0.0
            steps.append(self._step("adjust", "measure", job, pose[:3].tolist(), job.scale, job.oriented))
        return all_succeeded(self.runner.run(steps))

    def _step(self, stage: Stage, kind: str, job: PairJob | MeasureJob, *more: object) -> Step[Any]:
        source, target = self.scans.usable[job.source], self.scans.usable[job.target]
        key = key_of(kind, source.key, target.key, self.scans.shared, self.options, *more)
        work, inputs = partial(_run, job, self.options), tuple(self.scans.described[number] for number in job.scans)
        return Step(stage, f"{source.name} + {target.name}", key, work, inputs, ROUGH_SECONDS[stage])


def _run(job: PairJob | MeasureJob, options: PoseOptions, *described: Staged[Scan]) -> Any:
    scans = {number: staged.scan for number, staged in zip(job.scans, described, strict=True)}
    return job.run(scans.__getitem__, options.level, options.seed, 1)
