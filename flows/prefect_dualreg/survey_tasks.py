"""The tasks that only a survey needs, and the workers that run its pairs as tasks."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from prefect.futures import PrefectFuture
from prefect.runtime import task_run

from dualreg_cy.io.crs import Georeference
from dualreg_cy.io.exporting import Placed, write_merged, write_moved
from dualreg_cy.pairwise.pair import PairResult
from dualreg_cy.settings import Settings
from dualreg_cy.survey.links import MeasureJob, Measurement, PairJob
from dualreg_cy.survey_scans import ScanFile, checksum, find_scans

from . import tasks
from .conventions import RETRY_DELAYS_SECONDS, log, stage_task
from .references import ScanRef
from .runners import Runner
from .store import Store

Key = tuple[object, ...]
AnyJob = PairJob | MeasureJob

MAX_PAIRS_PER_TASK = 32  # a second or two of work, against up to half a second for starting a task
MAX_MEASUREMENTS_PER_TASK = 256
POSE_KEY_DECIMALS = 6  # in voxels: poses that differ by less give the same measurement


@dataclass(frozen=True)
class Inbox:
    name: str
    paths: list[Path]


@stage_task("find scans in")
def identify(inbox: "Opaque") -> list[ScanFile]:
    scans = find_scans(inbox.unwrap().paths)
    if (flaky := [scan.error for scan in scans if scan.may_pass]) and task_run.get_run_count() <= len(
        RETRY_DELAYS_SECONDS
    ):
        raise OSError(flaky[0])
    log(f"{len(scans)} scans")
    return scans


@stage_task("features")
def describe(scan: ScanRef) -> ScanRef:
    scan = tasks.features.fn(scan)
    scan.card()
    scan.drop_earlier_stages()
    return scan


@dataclass(frozen=True)
class Batch:
    name: str
    store: Store
    jobs: list[tuple[Key, AnyJob]]
    scans: dict[int, ScanRef]
    settings: Settings

    def run(self) -> list[Any]:
        def one(key: Key, job: AnyJob) -> Any:
            level, seed = self.settings.level, self.settings.seed
            return self.store.fetch(
                key, lambda: job.run(lambda number: self.scans[number].value().scan, level, seed, 1)
            )

        return [one(key, job) for key, job in self.jobs]


@stage_task("register")
def register_batch(batch: "Opaque") -> None:
    work: Batch = batch.unwrap()
    lines = [
        f"{work.scans[job.source]} + {work.scans[job.target]}: {result.verdict}"
        for (_, job), result in zip(work.jobs, work.run(), strict=True)
    ]
    log("; ".join(lines))


@stage_task("adjust")
def measure_batch(batch: "Opaque") -> None:
    log(f"measured {len(batch.unwrap().run())} overlaps at the current poses")


class Opaque:
    """Keeps Prefect from searching a large argument for futures, which costs more than a small task."""

    def __init__(self, value: Any) -> None:
        self._value, self.name = value, value.name

    def unwrap(self) -> Any:
        return self._value


@dataclass
class TaskWorkers:
    """Submits only the jobs whose results are not in the cache."""

    runner: Runner
    scans: list[ScanRef]
    settings: Settings
    upstream: dict[int, PrefectFuture[Any]]  # each scan's features, so that the run's graph shows the way
    latest: list[PrefectFuture[Any]] = field(default_factory=list)

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]:
        # Without the hints: a pose that passed the verdict stays valid when the prediction shifts a little.
        keyed: list[tuple[Key, AnyJob]] = [(self._key("link", job, job.effort), job) for job in jobs]
        return self._run(register_batch, keyed, MAX_PAIRS_PER_TASK)

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]:
        keyed: list[tuple[Key, AnyJob]] = []
        for job in jobs:
            plan = self.scans[job.source].plan
            assert plan is not None
            pose = np.round(job.pose / [1, 1, 1, plan.scales.voxel], POSE_KEY_DECIMALS) + 0.0
            keyed.append((self._key("measure", job, pose[:3].tolist(), job.scale, job.oriented), job))
        return self._run(measure_batch, keyed, MAX_MEASUREMENTS_PER_TASK)

    def _key(self, kind: str, job: AnyJob, *more: object) -> Key:
        source, target = self.scans[job.source], self.scans[job.target]
        return kind, source.file.key, target.file.key, source.plan, self.settings, *more

    def _batch(self, jobs: list[tuple[Key, AnyJob]]) -> Batch:
        numbers = {number for _, job in jobs for number in job.scans}
        first = f"{self.scans[jobs[0][1].source]} + {self.scans[jobs[0][1].target]}"
        name = first + (f" and {len(jobs) - 1} more" if len(jobs) > 1 else "")
        return Batch(name, self.scans[0].store, jobs, {number: self.scans[number] for number in numbers}, self.settings)

    def _run(self, task: Any, jobs: list[tuple[Key, AnyJob]], most: int) -> list[Any]:
        missing = [(key, job) for key, job in jobs if self.scans[0].store.get(key) is None]
        count = min(len(missing), -(-len(missing) // (most * self.runner.width)) * self.runner.width)
        batches = [
            self._batch(missing[i * len(missing) // count : (i + 1) * len(missing) // count]) for i in range(count)
        ]
        futures = []
        for batch in batches:
            before = (
                self.latest if task is measure_batch else [self.upstream[n] for n in batch.scans if n in self.upstream]
            )
            futures.append(self.runner.submit(task, {"batch": Opaque(batch)}, before))
        for future in futures:
            future.result()
        self.latest = futures or self.latest
        return self._batch(jobs).run() if jobs else []


@dataclass(frozen=True)
class Delivery:
    """One output file: a scan, or all of them merged."""

    store: Store
    output: Path
    scans: list[tuple[str, Placed]]  # with the key of each one's content
    georeference: Georeference
    merged: bool = False

    @property
    def name(self) -> str:
        return self.output.name

    @property
    def _key(self) -> Key:
        return (
            "export",
            self.output.name,
            [(key, placed.transform.tolist()) for key, placed in self.scans],
            self.georeference,
            self.merged,
        )

    def warnings_if_intact(self) -> list[str] | None:
        """None unless the output is still exactly what an earlier run wrote for these inputs."""
        receipt = self.store.get(self._key)
        return receipt[1] if receipt and self.output.is_file() and checksum(self.output) == receipt[0] else None

    def write(self) -> list[str]:
        placed = [one for _, one in self.scans]
        if self.merged:
            notes = write_merged(placed, self.output, self.georeference)
        else:
            notes = write_moved(placed[0].path, self.output, placed[0].transform, self.georeference, placed[0].scan)
        return self.store.put(self._key, (checksum(self.output), notes))[1]


@stage_task("export")
def export_cloud(delivery: Opaque) -> list[str]:
    notes: list[str] = delivery.unwrap().write()
    log(f"wrote {delivery.unwrap().output}")
    for note in notes:
        log(note, logging.WARNING)
    return notes
