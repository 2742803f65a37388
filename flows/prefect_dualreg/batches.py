"""Runs a survey's pairs and measurements as tasks, a batch each."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from dualreg_cy.core.settings import Settings
from dualreg_cy.pairwise.pair import PairResult
from dualreg_cy.survey.linking.links import MeasureJob, Measurement, PairJob

from .cache.references import ScanRef
from .cache.store import Key, key_of
from .conventions import Future, log, stage_task
from .runners import Runner

AnyJob = PairJob | MeasureJob
KeyedJob = tuple[Key, AnyJob]

MAX_PAIRS_PER_TASK = 32  # a second or two of work, against up to half a second for starting a task
MAX_MEASUREMENTS_PER_TASK = 256
POSE_KEY_DECIMALS = 6  # in voxels: poses that differ by less give the same measurement


@dataclass
class Batch:
    name: str
    scans: dict[int, ScanRef]
    settings: Settings
    taken: list[KeyedJob]  # a retry begins with these
    queues: list[deque[KeyedJob]]  # its own, then those of the batches that it helps

    def run(self) -> Iterator[tuple[AnyJob, Any]]:
        for key, job in self.taken:
            yield job, _result(key, job, self.scans, self.settings)
        for queue in self.queues:
            while True:
                try:
                    key, job = queue.popleft()
                except IndexError:
                    break
                self.taken.append((key, job))
                yield job, _result(key, job, self.scans, self.settings)


def _result(key: Key, job: AnyJob, scans: dict[int, ScanRef], settings: Settings) -> Any:
    return scans[job.source].store.fetch(
        key, lambda: job.run(lambda number: scans[number].value().scan, settings.level, settings.seed, 1)
    )


def _pair_name(job: AnyJob, scans: dict[int, ScanRef]) -> str:
    return f"{scans[job.source]} + {scans[job.target]}"


@stage_task("register")
def register_batch(batch: Batch) -> None:
    log("; ".join(f"{_pair_name(job, batch.scans)}: {result.verdict}" for job, result in batch.run()))


@stage_task("adjust")
def measure_batch(batch: Batch) -> None:
    log(f"measured {len(list(batch.run()))} overlaps at the current poses")


@dataclass
class TaskWorkers:
    """Submits only the jobs whose results are not in the cache."""

    runner: Runner
    scans: dict[int, ScanRef]
    settings: Settings
    upstream: dict[int, Future]  # each scan's features, so that the run's graph shows the way
    latest: list[Future] = field(default_factory=list)

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]:
        # Without the hints: a pose that passed the verdict stays valid when the prediction shifts a little.
        return self._run(register_batch, [self._keyed("link", job, job.effort) for job in jobs], MAX_PAIRS_PER_TASK)

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]:
        keyed = []
        for job in jobs:
            plan = self.scans[job.source].plan
            assert plan is not None
            pose = np.round(job.pose / [1, 1, 1, plan.scales.voxel], POSE_KEY_DECIMALS) + 0.0
            keyed.append(self._keyed("measure", job, pose[:3].tolist(), job.scale, job.oriented))
        return self._run(measure_batch, keyed, MAX_MEASUREMENTS_PER_TASK)

    def _keyed(self, kind: str, job: AnyJob, *more: object) -> KeyedJob:
        source, target = self.scans[job.source], self.scans[job.target]
        return key_of(kind, source.file.key, target.file.key, source.plan, self.settings, *more), job

    def _run(self, task: Any, jobs: list[KeyedJob], most: int) -> list[Any]:
        if missing := [(key, job) for key, job in jobs if self.scans[job.source].store.get(key) is None]:
            self.latest = self._submit(task, missing, most)
            for future in self.latest:
                future.result()
        return [_result(key, job, self.scans, self.settings) for key, job in jobs]

    def _submit(self, task: Any, jobs: list[KeyedJob], most: int) -> list[Future]:
        width, shares_memory = self.runner.width, self.runner.shares_memory
        count = min(len(jobs), -(-len(jobs) // (most * width)) * width)
        shares = [jobs[start:end] for start, end in pairwise(i * len(jobs) // count for i in range(count + 1))]
        queues, futures = [deque(share[1:]) for share in shares], []
        for place, share in enumerate(shares):
            scans = {number: self.scans[number] for _, job in share for number in job.scans}
            name = _pair_name(share[0][1], scans) + (" and more" if share[1:] else "")
            before = self.latest if task is measure_batch else [self.upstream[n] for n in scans if n in self.upstream]
            # Pairs differ tenfold in cost, so the last batches finish the others' work rather than idle.
            if shares_memory and place >= count - width:
                batch = Batch(name, self.scans, self.settings, share[:1], [queues[place], *queues])
            else:
                batch = Batch(name, scans, self.settings, share[:1], [queues[place]])
            futures.append(self.runner.submit(task, batch, before))
        return futures
