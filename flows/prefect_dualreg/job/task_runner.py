"""Runs the survey driver's steps as Prefect tasks. Short steps go several to a task, and long ones get a task each."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar, get_args

from prefect.futures import PrefectFuture
from prefect.states import Completed
from prefect.task_runners import TaskRunner

from dualreg_cy import InputError
from dualreg_cy.core.text import counted
from dualreg_cy.steps.step import Stage, Step
from prefect_dualreg.cache.store import DiskStore
from prefect_dualreg.stage_task import has_retries_left, log, stage_task

Result = TypeVar("Result")
Failures = dict[str, Exception]  # by the steps' keys

TASK_SECONDS = 2.0  # of work in a task, against up to half a second for starting one
MAX_NAMED_SUBJECTS = 3
NO_MATCH = "NoMatch"  # the state of a register task whose pairs all failed


class Batch:
    """The steps of one task. It is no data class, whose fields Prefect would search for futures, slowly."""

    def __init__(self, steps: list[Step[Any]], store: DiskStore, files: dict[str, Path]) -> None:
        self.steps, self.store = steps, store
        self.files = {step.key: files[step.subject] for step in steps if step.subject in files}
        self.round = 1  # counts the tasks that would have this name

    def __str__(self) -> str:
        names = [step.subject for step in self.steps]
        name = ", ".join(names) if len(names) <= MAX_NAMED_SUBJECTS else f"{names[0]} … {names[-1]} ({len(names)})"
        return name if self.round == 1 else f"{name}, round {self.round}"


def _storage_fault(scan: Path | None) -> OSError | None:
    """Returns the error of a scan that has gone out of reach during the run. That is a dropped share, not bad input."""
    try:
        if scan:
            scan.stat()
    except OSError as error:
        return error
    return None


def _run_batch(batch: Batch) -> Any:
    """Returns the failures. The results go into the store, where a retry finds them."""
    failures: Failures = {}
    results, lines = [], []
    for step in batch.steps:
        try:
            results.append(result := step.result(batch.store))
            lines.append(f"{step.subject}: {'written' if isinstance(result, dict) else result}")
        except (InputError, OSError) as error:
            failures[step.key] = _storage_fault(batch.files.get(step.key)) or error
    if lines:
        log("; ".join(lines))
    if passing := [error for error in failures.values() if isinstance(error, OSError) and has_retries_left()]:
        raise passing[0]
    if failures and len(batch.steps) == 1:
        raise failures.popitem()[1]
    for failure in failures.values():
        log(str(failure), logging.ERROR)
    if results and all(getattr(result, "verdict", None) == "failed" for result in results):
        return Completed(
            name=NO_MATCH, message=f"no pose was found for its {counted(len(results), 'pair')}", data=failures
        )
    return failures


_TASKS = {stage: stage_task(stage)(_run_batch) for stage in get_args(Stage)}


class PrefectRunner:
    """Submits only the steps whose results are not in the store, a stage at a time."""

    threads = 1  # the cores are the tasks'

    def __init__(
        self,
        executor: TaskRunner[Any],
        width: int,
        store: DiskStore,
        first: list[PrefectFuture[Any]],
        files: dict[str, Path],
    ) -> None:
        """`width` tasks run at once, the first ones after those in `first`. `files` are the scans, by subject."""
        self._executor, self._width, self._store, self._files = executor, width, store, files
        self._latest = first
        self._made_by: dict[str, PrefectFuture[Any]] = {}
        self._rounds: Counter[tuple[Stage, str]] = Counter()

    def run(self, steps: Sequence[Step[Result]]) -> Sequence[Result | Exception]:
        found = {step.key: self._store.get(step) for step in steps}
        failures = self._make([step for step in steps if found[step.key] is None])
        return [
            failures.get(step.key) or (step.result(self._store) if (done := found[step.key]) is None else done)
            for step in steps
        ]

    def _make(self, steps: list[Step[Any]]) -> Failures:
        steps = list({step.key: step for step in steps}.values())
        if not steps:
            return {}
        needs = {step.key: self._earlier_stages(step) for step in steps}
        earlier = {one.key: one for own in needs.values() for one in own}
        failed = self._make([one for one in earlier.values() if not self._store.has(one)])
        failures = {key: failed[one.key] for key, own in needs.items() for one in own if one.key in failed}
        submitted = []
        for batch in _batched([step for step in steps if step.key not in failures], self._width):
            makers = {self._made_by.get(one.key) for step in batch for one in needs[step.key]}
            before = [future for future in self._latest if future in makers] or self._latest
            task = _TASKS[batch[0].stage]
            submitted.append((batch, self._executor.submit(task, {"batch": self._numbered(batch)}, before)))
        done = {}
        for batch, future in submitted:
            try:
                failures |= future.result()
                done[future] = batch
            except Exception as error:  # also a worker that died, or ran out of memory
                failures |= {step.key: error for step in batch if not self._store.has(step)}
        self._latest = list(done) or self._latest
        self._made_by = {one.key: future for future, batch in done.items() for s in batch for one in (s, *s.inputs)}
        return failures

    def _numbered(self, steps: list[Step[Any]]) -> Batch:
        batch = Batch(steps, self._store, self._files)
        self._rounds[name := (steps[0].stage, str(batch))] += 1
        batch.round = self._rounds[name]
        return batch

    def _earlier_stages(self, step: Step[Any]) -> list[Step[Any]]:
        """Returns the inputs that get tasks of their own. One of the same stage is made within the step's task."""
        found = [one for one in step.inputs if one.stage != step.stage]
        for one in step.inputs:
            if one.stage == step.stage and not self._store.has(one):
                found += self._earlier_stages(one)
        return found


def _batched(steps: list[Step[Any]], width: int) -> list[list[Step[Any]]]:
    """Gives each long step a batch, and cuts the short ones into as many as keeps `width` workers equally busy."""
    long = [[step] for step in steps if step.rough_seconds >= TASK_SECONDS / 2]
    short = [step for step in steps if step.rough_seconds < TASK_SECONDS / 2]
    rounds = math.ceil(sum(step.rough_seconds for step in short) / (TASK_SECONDS * width))
    count = min(len(short), max(1, rounds) * width)
    return long + [
        short[start:end] for start, end in pairwise(i * len(short) // max(1, count) for i in range(count + 1))
    ]
