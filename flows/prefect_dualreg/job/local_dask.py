"""A job's own Dask cluster: a process for each task that runs at once."""

import logging
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import dask
from distributed import Worker, WorkerPlugin
from prefect.context import FlowRunContext
from prefect.logging.configuration import setup_logging
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect_dask import DaskTaskRunner

from dualreg_cy.io.las.decoded import keeping_decoded
from prefect_dualreg.console import quieten_console

from .task_runner import Batch

SETTINGS = {
    # With a trim threshold, glibc maps every array afresh, and the page faults take a fifth of a job's time.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,  # only the dashboard would show it
}


class _JobWorker(WorkerPlugin):
    def __init__(self, width: int) -> None:
        self._width = width

    def setup(self, worker: Worker) -> None:
        setup_logging()
        quieten_console()
        self._copies = ExitStack()
        self._copies.enter_context(keeping_decoded(processes=self._width))

    def teardown(self, worker: Worker) -> None:
        self._copies.close()


class LocalDask(DaskTaskRunner):
    """Sends a file's tasks to the worker that has its decoded points, unless another one would stand idle."""

    def __init__(self, width: int) -> None:
        # Processes, on loopback: an in-process cluster opens a socket toward a public address to learn its own.
        cluster = {
            "n_workers": width,
            "threads_per_worker": 1,
            "processes": True,
            "host": "127.0.0.1",
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},  # it serves HTTP regardless, by default on 8787
            "env": {"RAYON_NUM_THREADS": "1"},
        }
        super().__init__(cluster_kwargs=cluster)
        self._width = width
        self._homes: dict[Path, int] = {}  # workers are named by their numbers
        self._seconds_by_worker = [0.0] * width

    def __enter__(self) -> Self:
        super().__enter__()
        with dask.config.set(SETTINGS), ExitStack() as on_failure:
            on_failure.push(super().__exit__)
            self.client.register_plugin(_JobWorker(self._width))
            on_failure.pop_all()
        return self

    def __exit__(self, *raised: Any) -> None:
        with suppress(OSError):  # a heartbeat that is under way as the cluster closes would print a traceback
            self.client.run(logging.disable, on_error="ignore")
        super().__exit__(*raised)

    def submit(self, task: Any, parameters: dict[str, Any], *waits: Any, **more: Any) -> Any:
        with ExitStack() as settings:
            if run := FlowRunContext.get():  # where no server is set, each worker would start one of its own
                settings.enter_context(temporary_settings({PREFECT_API_URL: str(run.client.api_url)}))
            batch = parameters.get("batch")
            if isinstance(batch, Batch) and len(batch.steps) == len(batch.files) == 1:
                settings.enter_context(dask.annotate(workers=[self._home_of(batch)], allow_other_workers=True))
            return super().submit(task, parameters, *waits, **more)

    def _home_of(self, batch: Batch) -> int:
        (step,), (file,) = batch.steps, batch.files.values()
        if file not in self._homes:
            self._homes[file] = self._seconds_by_worker.index(min(self._seconds_by_worker))
            self._seconds_by_worker[self._homes[file]] += step.rough_seconds
        return self._homes[file]
