"""Where a job's tasks run. Each task computes on one thread, so tasks at once never exceed the cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from dualreg_cy import InputError
from dualreg_cy.core.threads import usable_cores

CONNECT_SECONDS = 30


@contextmanager
def opened_executor(kind: str, threads: int | None) -> Iterator[tuple[TaskRunner[Any], int]]:
    """Yields the task runner that the job file names, and how many tasks it runs at once."""
    width = min(threads or usable_cores(), usable_cores())
    if kind == "threads":
        with ThreadPoolTaskRunner(max_workers=width) as pool:  # type: ignore[var-annotated,unused-ignore]
            yield pool, width
        return
    try:
        from prefect_dask import DaskTaskRunner
    except ImportError as error:
        raise InputError(f"runner: {kind} needs the dask extra: pip install '.[dask]'") from error
    from .local_dask import LocalDask

    if kind == "dask":
        dask: DaskTaskRunner = LocalDask(width)
    else:
        dask = DaskTaskRunner(address=kind, client_kwargs={"timeout": CONNECT_SECONDS})
    with dask:
        yield dask, max(1, sum(dask.client.nthreads().values()))
