"""Where a job's tasks run. Each task computes on one thread, so tasks at once never exceed the cores."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from prefect.logging.configuration import setup_logging
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from dualreg_cy import InputError
from dualreg_cy.pipeline.interface import usable_cores
from prefect_dualreg.console import quieten_console

CONNECT_SECONDS = 30


def _set_up_worker() -> None:
    setup_logging()
    quieten_console()


@contextmanager
def opened_executor(kind: str, threads: int | None) -> Iterator[tuple[TaskRunner[Any], int]]:
    """Yields it, and how many tasks it runs at once. The job file picks it, so the flow's own cannot serve."""
    width = min(threads or usable_cores(), usable_cores())
    if kind == "threads":
        with ThreadPoolTaskRunner(max_workers=width) as pool:  # type: ignore[var-annotated,unused-ignore]
            yield pool, width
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
        is_own = kind == "dask"  # a cluster's workers keep their owner's logging
        if is_own:
            dask.client.register_worker_callbacks(_set_up_worker)
        try:
            yield dask, max(1, sum(dask.client.nthreads().values()))
        finally:
            if is_own:  # a heartbeat that is under way as the cluster closes would print a traceback
                with suppress(OSError):
                    dask.client.run(logging.disable, on_error="ignore")
