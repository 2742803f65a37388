"""Where a survey's tasks run. Each task computes on one thread, so tasks at once never exceed the cores."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from prefect.futures import PrefectFuture
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from dualreg_cy.errors import InputError
from dualreg_cy.threads import usable_cores

CONNECT_SECONDS = 30


@dataclass(frozen=True)
class Runner:
    task_runner: TaskRunner[Any]
    width: int  # tasks at once

    def submit(
        self, task: Any, parameters: dict[str, Any], wait_for: Sequence[PrefectFuture[Any]] = ()
    ) -> PrefectFuture[Any]:
        return self.task_runner.submit(task, parameters, list(wait_for))  # type: ignore[no-any-return,unused-ignore]


@contextmanager
def opened_runner(kind: str, threads: int | None) -> Iterator[Runner]:
    width = min(threads or usable_cores(), usable_cores())
    if kind == "threads":
        with ThreadPoolTaskRunner(max_workers=width) as pool:  # type: ignore[var-annotated,unused-ignore]
            yield Runner(pool, width)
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
        yield Runner(dask, max(1, sum(dask.client.nthreads().values())))
