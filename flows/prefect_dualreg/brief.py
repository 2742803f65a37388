"""Runs tasks that take less time than Prefect's engine would spend on them.

The engine reports Pending, Running and Completed. A brief task is reported once, after it is done, with the same name,
times, logs and edges. One that fails is run again by the engine, which retries it or records its failure.
"""

import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from datetime import UTC, datetime
from typing import Any
from uuid import UUID, uuid4

from prefect import Task, get_run_logger
from prefect.client.schemas.objects import StateDetails
from prefect.futures import PrefectConcurrentFuture
from prefect.results import ResultRecord
from prefect.states import Completed
from prefect.task_engine import run_task_sync

from .brief_reports import Finished, report
from .conventions import Future, logging_to, quoted_parameters, run_name

# Reports sent one by one keep waking the threads and the server, which slows the tasks more than the sending does.
REPORT_EVERY_SECONDS = 5


class BriefRunner:
    def __init__(self, width: int, reporter: Executor) -> None:
        self._pool, self._reporter = ThreadPoolExecutor(width), reporter
        self._lock = threading.Lock()
        self._unreported: list[Finished] = []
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
                result, finished = _run_briefly(task, run_id, subject, wait_for)
                with self._lock:
                    self._unreported.append(finished)
                if time.monotonic() - self._reported_at > REPORT_EVERY_SECONDS:
                    self._report()
                return Completed(data=result, state_details=StateDetails(task_run_id=run_id))
        return run_task_sync(
            task, run_id, parameters=quoted_parameters(task, subject), wait_for=wait_for, return_type="state"
        )

    def _report(self) -> None:
        with self._lock:
            due, self._unreported, self._reported_at = self._unreported, [], time.monotonic()
        if due:
            self._reporter.submit(copy_context().run, report, due)


class _BriefFuture(PrefectConcurrentFuture[Any]):
    def result(self, timeout: float | None = None, raise_on_failure: bool = True) -> Any:
        """Prefect asks another thread for a state's result, which takes milliseconds."""
        state = self.wrapped_future.result(timeout)
        if state.is_completed() and not isinstance(state.data, ResultRecord):
            return state.data
        return super().result(timeout, raise_on_failure)


def _run_briefly(task: Task[Any, Any], run_id: UUID, subject: object, wait_for: list[Future]) -> tuple[Any, Finished]:
    start = datetime.now(UTC)
    lines: list[tuple[datetime, str]] = []

    def log(level: int, message: str) -> None:
        if level == logging.INFO:
            lines.append((datetime.now(UTC), message))
        else:  # must reach the console too
            get_run_logger().log(level, "%s", message, extra={"task_run_id": str(run_id)})

    with logging_to(log):
        result = task.fn(subject)
    upstream = [future.task_run_id for future in wait_for]
    return result, Finished(
        run_id, run_name(task.name, subject), task.task_key, upstream, start, datetime.now(UTC), lines
    )
