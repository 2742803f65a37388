"""Runs tasks that take less time than Prefect's engine would spend on them.

The engine reports Pending, Running and Completed. A brief task is reported once, after it is done, with the same name,
times, logs and edges. One that fails is run again by the engine, which retries it or records its failure.
"""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from datetime import UTC, datetime
from typing import Any
from uuid import UUID, uuid4

from prefect import Task
from prefect.client.schemas.objects import StateDetails, TaskRun, TaskRunResult
from prefect.futures import PrefectConcurrentFuture
from prefect.logging.loggers import task_run_logger
from prefect.results import ResultRecord
from prefect.runtime import flow_run
from prefect.states import Completed, State
from prefect.task_engine import run_task_sync
from prefect.utilities.engine import emit_task_run_state_change_event

from .conventions import Future, logging_to, quoted_parameters, run_name

# Reports sent one by one keep waking the threads and the server, which slows the tasks more than the sending does.
REPORT_EVERY_SECONDS = 5


class BriefRunner:
    def __init__(self, width: int) -> None:
        self._pool = ThreadPoolExecutor(width)
        self._lock = threading.Lock()
        self._unreported: list[tuple[TaskRun, State[Any]]] = []
        self._reported_at = time.monotonic()

    def submit(self, task: Task[Any, Any], subject: object, wait_for: Sequence[Future] = ()) -> Future:
        run_id = uuid4()
        started = self._pool.submit(copy_context().run, self._run, task, run_id, subject, list(wait_for))
        return _BriefFuture(run_id, started)

    def close(self) -> None:
        """Drops the tasks that have not begun, and reports the rest."""
        self._pool.shutdown(cancel_futures=True)
        self._report()

    def _run(self, task: Task[Any, Any], run_id: UUID, subject: object, wait_for: list[Future]) -> Any:
        for future in wait_for:
            future.wait()
        if all(future.state.is_completed() for future in wait_for):
            with suppress(Exception):
                run, done = _run_briefly(task, run_id, subject, wait_for)
                with self._lock:
                    self._unreported.append((run, done))
                if time.monotonic() - self._reported_at > REPORT_EVERY_SECONDS:
                    self._report()
                return done
        return run_task_sync(
            task, run_id, parameters=quoted_parameters(task, subject), wait_for=wait_for, return_type="state"
        )

    def _report(self) -> None:
        with self._lock:
            due, self._unreported, self._reported_at = self._unreported, [], time.monotonic()
        for run, done in due:
            emit_task_run_state_change_event(run, None, done)


class _BriefFuture(PrefectConcurrentFuture[Any]):
    def result(self, timeout: float | None = None, raise_on_failure: bool = True) -> Any:
        """Prefect asks another thread for a state's result, which takes milliseconds."""
        state = self.wrapped_future.result(timeout)
        if state.is_completed() and not isinstance(state.data, ResultRecord):
            return state.data
        return super().result(timeout, raise_on_failure)


def _run_briefly(
    task: Task[Any, Any], run_id: UUID, subject: object, wait_for: list[Future]
) -> tuple[TaskRun, State[Any]]:
    start = datetime.now(UTC)
    run = TaskRun(
        id=run_id,
        name=run_name(task.name, subject),
        flow_run_id=flow_run.get_id(),
        task_key=task.task_key,
        dynamic_key=str(run_id),
        task_inputs={"wait_for": [TaskRunResult(id=future.task_run_id) for future in wait_for]},
        run_count=1,
        flow_run_run_count=flow_run.get_run_count(),
        expected_start_time=start,
        start_time=start,
    )
    with logging_to(task_run_logger(run, task)):
        result = task.fn(subject)
    end, details = datetime.now(UTC), StateDetails(task_run_id=run_id, flow_run_id=run.flow_run_id)
    done: State[Any] = Completed(data=result, state_details=details)
    return run.model_copy(update={"end_time": end, "total_run_time": end - start}), done
