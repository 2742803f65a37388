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

from dualreg_cy.errors import InputError

from .conventions import SERVER_STARTUP_SECONDS, batching_environment
from .flows import run_job
from .job import Job

LOOPBACK = "127.0.0.1"
USUAL_PORT = 4200
STOP_SECONDS = 20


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
def local_server(port: int) -> Iterator[str]:
    """Runs `prefect server` on loopback, and yields its API's address."""
    url = f"http://{LOOPBACK}:{port}/api"
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", LOOPBACK, "--port", str(port)]
    # In a session of its own, so that Ctrl-C leaves it up until the runner has paused its schedule.
    server = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        env=batching_environment() | os.environ | {"PREFECT_API_URL": url},
        start_new_session=True,
    )
    try:
        deadline = time.monotonic() + SERVER_STARTUP_SECONDS
        while not _is_healthy(port):
            if server.poll() is not None or time.monotonic() > deadline:
                raise OSError(f"the Prefect server did not start on port {port}; run `prefect server start` to see why")
            time.sleep(0.2)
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
