"""Serves a job on its schedule, with a server of its own if none is set."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from http.client import HTTPConnection
from pathlib import Path

from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.schedules import Cron, Interval
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings
from prefect.types.entrypoint import EntrypointType

from dualreg_cy.core.errors import InputError
from prefect_dualreg.conventions import SERVER_STARTUP_SECONDS, batching_environment
from prefect_dualreg.flows import run_job
from prefect_dualreg.job.model import Job

LOOPBACK = "127.0.0.1"
USUAL_PORT = 4200
STOP_SECONDS = 20
# At Python's usual 700 objects, the server spends a sixth of its time searching its own modules for garbage.
SERVER_GC_OBJECTS = 100_000
# Its bookkeeping then fills a run's idle moments. With all cores busy, it still gets a tenth of one.
SERVER_NICENESS = 10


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


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, preferred))
        except OSError:
            probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


@contextmanager
def local_server(port: int, niceness: int = SERVER_NICENESS) -> Iterator[str]:
    """A server tuned to share the machine with a run. Yields its API's address."""
    program = ["-c", f"import gc; gc.set_threshold({SERVER_GC_OBJECTS}); from prefect.cli import app; app()"]
    with running_server(program, port, batching_environment(), niceness) as url:
        yield url


@contextmanager
def running_server(program: list[str], port: int, settings: dict[str, str], niceness: int) -> Iterator[str]:
    """Runs `prefect server` on loopback. `program` is Python's arguments for the `prefect` command."""
    url = f"http://{LOOPBACK}:{port}/api"
    command = [sys.executable, *program, "server", "start", "--host", LOOPBACK, "--port", str(port)]
    # In a group of its own, so that Ctrl-C leaves it up until the runner has paused its schedule.
    # Not in a session of its own: Linux would then give it as much time as all of a run's threads together.
    server = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        env=settings | os.environ | {"PREFECT_API_URL": url},
        process_group=0,
    )
    try:
        deadline = time.monotonic() + SERVER_STARTUP_SECONDS
        while not _is_healthy(port):
            if server.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"the Prefect server did not start on port {port}; run `prefect server start` to see why")
            time.sleep(0.2)
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, server.pid, os.getpriority(os.PRIO_PROCESS, server.pid) + niceness)
        yield url
    finally:
        server.terminate()
        try:
            server.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            server.kill()


def _is_healthy(port: int) -> bool:
    connection = HTTPConnection(LOOPBACK, port, timeout=5)
    try:
        connection.request("GET", "/api/health")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()


@contextmanager
def _own_server() -> Iterator[None]:
    with local_server(free_port(USUAL_PORT)) as url, temporary_settings({PREFECT_API_URL: url}):
        print(f"Prefect's UI is at {url.removesuffix('/api')}", flush=True)
        yield
