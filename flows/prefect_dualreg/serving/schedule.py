"""Serves a job on its schedule, with a server of its own if none is set."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

from prefect import get_client
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.runner import Runner
from prefect.schedules import Cron, Interval
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from dualreg_cy import InputError
from dualreg_cy.core.text import printable
from prefect_dualreg.console import QUIET_VARIABLE
from prefect_dualreg.flows import run_job
from prefect_dualreg.job.lock import mark_dead_runs
from prefect_dualreg.job.model import Job, located
from prefect_dualreg.job.names import deployment_names

from .access import guarded, stored_password
from .server import LOOPBACK, free_port, local_server, start_lock


def serve(job_file: Path, job: Job) -> None:
    if job.schedule is None:
        raise InputError(f"{job_file}: serving needs a schedule, such as: schedule: {{cron: '0 2 * * *'}}")
    cron, interval, zone = job.schedule.cron, job.schedule.interval, job.schedule.timezone
    job_file = job_file.absolute()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that our server is stopped, however early
    sys.unraisablehook = _interrupt_again
    with ExitStack() as started:
        with start_lock():
            if not get_current_settings().api.url:
                started.enter_context(_own_server())
            name, deployment_id = claim_deployment(job_file, job)
        mark_dead_runs(deployment_id, job_file, located(job.output, job_file.parent))
        os.environ[QUIET_VARIABLE] = "1"
        runner = Runner(name=name, limit=1, pause_on_shutdown=True)
        runner.add_flow(
            run_job,
            name=name,
            schedule=Cron(cron, timezone=zone) if cron else Interval(interval or 0, timezone=zone),
            parameters={"job_file": str(job_file)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        print(_greeting(name, deployment_id, zone), flush=True)
        with suppress(KeyboardInterrupt, TerminationSignal):  # the runner pauses the schedule as it stops
            asyncio.run(runner.start())


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an interrupt that arrives while it is cleaning up an object."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.1, signal.raise_signal, [signal.SIGTERM]).start()
    else:
        sys.__unraisablehook__(lost)


def _greeting(name: str, deployment_id: UUID, zone: str) -> str:
    # The server lists the coming runs only after a while, so they are worked out as it will.
    from prefect.server.schemas.schedules import CronSchedule, IntervalSchedule

    with get_client(sync_client=True) as client:
        stored = client.read_deployment(deployment_id).schedules[0].schedule.model_dump()
    schedule = (CronSchedule if "cron" in stored else IntervalSchedule).model_validate(stored)
    dates = asyncio.run(schedule.get_dates(n=1))
    when = f"is at {dates[0].astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M:%S} ({zone})" if dates else "never comes"
    settings = get_current_settings()
    address = settings.ui_url or str(settings.api.url).removesuffix("/api")
    return (
        f"{printable(name)} is being served, until Ctrl-C. Its next run {when}.\n"
        f"To watch it, or to start a run now, open {address}/deployments/deployment/{deployment_id}"
    )


def claim_deployment(job_file: Path, job: Job) -> tuple[str, UUID]:
    """The job's deployment, or a new one. Prefect would let it replace another job's of the same name."""
    plain, own = deployment_names(job_file, job)
    with get_client(sync_client=True) as client:
        found: dict[str, DeploymentResponse] = {}
        for name in (own, plain):
            with suppress(ObjectNotFound):
                found[name] = client.read_deployment_by_name(f"{run_job.name}/{name}")
        for name, deployment in found.items():
            if name == own or _belongs_to(deployment, job_file, job):
                return name, deployment.id
        name = own if found else plain
        if found:
            print(printable(f"Another job is deployed as {plain}, so {job_file} is served as {own}"), flush=True)
        parameters = {"job_file": str(job_file)}
        return name, client.create_deployment(client.create_flow(run_job), name, parameters=parameters)


def _belongs_to(deployment: DeploymentResponse, job_file: Path, job: Job) -> bool:
    """A job with a name of its own may have moved: its deployment is then paused, and names a file that is gone."""
    theirs = str(deployment.parameters.get("job_file", ""))
    has_moved = bool(job.name and theirs) and deployment.paused and not os.path.lexists(theirs)
    return has_moved or os.path.realpath(theirs) == os.path.realpath(job_file)


@contextmanager
def _own_server() -> Iterator[None]:
    port = free_port(get_current_settings().server.api.port)
    password, source = stored_password()
    with (
        guarded(password, [f"http://{host}:{port}" for host in (LOOPBACK, "localhost")]),
        local_server(port) as url,
        temporary_settings({PREFECT_API_URL: url}),
    ):
        print(f"Prefect's UI is at {url.removesuffix('/api')}, and its password is in {source}", flush=True)
        yield
