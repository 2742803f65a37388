"""Where a survey's tasks run. Each task computes on one thread, so tasks at once never exceed the cores."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prefect import Task, get_client
from prefect.client.base import ServerType
from prefect.logging.configuration import setup_logging
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner
from prefect.utilities.callables import get_call_parameters

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.threads import usable_cores

from .brief import BriefRunner
from .console import quieten_console
from .conventions import Future, quoted_parameters

CONNECT_SECONDS = 30
MAX_BRIEF_FILE_BYTES = 1e6  # each stage of such a scan takes a fraction of a second
MIN_BRIEF_SCANS = 20  # for fewer, Prefect's engine costs only a few seconds in all


@dataclass(frozen=True)
class Runner:
    task_runner: TaskRunner[Any]
    width: int  # tasks at once
    reporter: Executor | None = None  # of brief tasks, where they can be run

    @property
    def shares_memory(self) -> bool:
        return isinstance(self.task_runner, ThreadPoolTaskRunner)

    def submit(self, task: Task[Any, Any], subject: object, wait_for: Sequence[Future] = ()) -> Future:
        # Dask rebuilds every tuple that it is given, and breaks a quote in doing so.
        given = quoted_parameters(task, subject) if self.shares_memory else get_call_parameters(task.fn, (subject,), {})
        return self.task_runner.submit(task, given, list(wait_for))

    @contextmanager
    def for_scans(self, paths: Sequence[Path]) -> Iterator["Runner | BriefRunner"]:
        """For tasks on these scans, one each. Wait for them inside the block."""
        if self.reporter and _are_many_and_small(paths):
            with closing(BriefRunner(self.width, self.reporter)) as brief:
                yield brief
        else:
            yield self


def _are_many_and_small(paths: Sequence[Path]) -> bool:
    try:
        return len(paths) >= MIN_BRIEF_SCANS and all(path.stat().st_size <= MAX_BRIEF_FILE_BYTES for path in paths)
    except OSError:
        return False


def _set_up_worker() -> None:
    setup_logging()
    quieten_console()


@contextmanager
def opened_runner(kind: str, threads: int | None) -> Iterator[Runner]:
    width = min(threads or usable_cores(), usable_cores())
    if kind == "threads":
        # Prefect Cloud's handling of brief tasks' reports is untested, so there the engine runs them all.
        is_cloud = get_client(sync_client=True).server_type == ServerType.CLOUD
        with ThreadPoolExecutor(1) as reporter, ThreadPoolTaskRunner(max_workers=width) as pool:  # type: ignore[var-annotated,unused-ignore]
            yield Runner(pool, width, None if is_cloud else reporter)
        return
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError as error:
        raise InputError(f"runner: {kind} needs the dask extra: pip install '.[dask]'") from error
    if kind == "dask":
        # Processes, on loopback: an in-process cluster opens a socket toward a public address to learn its own.
        cluster = {
            "n_workers": width,
            "threads_per_worker": 1,
            "processes": True,
            "host": "127.0.0.1",
            "dashboard_address": None,
        }
        dask = DaskTaskRunner(cluster_kwargs=cluster | {"env": {"RAYON_NUM_THREADS": "1"}})
    else:
        dask = DaskTaskRunner(address=kind, client_kwargs={"timeout": CONNECT_SECONDS})
    with dask:
        if kind == "dask":  # a cluster's workers keep their owner's logging
            dask.client.register_worker_callbacks(_set_up_worker)
        yield Runner(dask, max(1, sum(dask.client.nthreads().values())))
