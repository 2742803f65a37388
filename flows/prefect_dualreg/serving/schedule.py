"""Serves a job on its schedule, with a server of its own if none is set."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.schedules import Cron, Interval
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from dualreg_cy import InputError
from prefect_dualreg.flows import run_job
from prefect_dualreg.job.model import Job

from .server import USUAL_PORT, free_port, local_server


def serve(job_file: Path, job: Job) -> None:
    if job.schedule is None:
        raise InputError(f"{job_file}: serving needs a schedule, such as: schedule: {{cron: '0 2 * * *'}}")
    cron, interval, zone = job.schedule.cron, job.schedule.interval, job.schedule.timezone
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that our server is stopped, however early
    with nullcontext() if get_current_settings().api.url else _own_server():
        run_job.serve(
            name=job.name or "".join(mark if mark.isalnum() else "-" for mark in job_file.stem),
            schedule=Cron(cron, timezone=zone) if cron else Interval(interval or 0, timezone=zone),
            parameters={"job_file": str(job_file.absolute())},
            global_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )


@contextmanager
def _own_server() -> Iterator[None]:
    with local_server(free_port(USUAL_PORT)) as url, temporary_settings({PREFECT_API_URL: url}):
        print(f"Prefect's UI is at {url.removesuffix('/api')}", flush=True)
        yield
