"""The Prefect servers that we start. They get their settings as they start, where the user has set none."""

import atexit
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPConnection
from typing import Any

from filelock import FileLock
from prefect import get_client
from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, get_current_settings, temporary_settings

from dualreg_cy import InputError

from .access import guarded, new_password, prefect_home

SERVER_STARTUP_SECONDS = 180  # Prefect's 20 s is about what its first start takes
LOOPBACK = "127.0.0.1"
STOP_SECONDS = 20
# At Python's usual 700 objects, the server spends a sixth of its time searching its own modules for garbage.
SERVER_GC_OBJECTS = 100_000
# Clients ask their server whether they may report, so this silences them too.
NO_USAGE_REPORTS: dict[Any, object] = {"server.analytics_enabled": False}
TEMPORARY_SERVER: dict[Any, object] = {
    "server.ui.enabled": False,
    # The database may hold the deployments of `serve`, whose runs are not this server's business.
    "server.services.scheduler.enabled": False,
    "server.services.late_runs.enabled": False,
    # As it is stopped, it prints tracebacks about its own bookkeeping on our standard error.
    "server.logging_level": "CRITICAL",
}
# The `prefect` command. Its standard input is a pipe from us, which closes however we end.
# The pipe is moved aside: on Windows, loading a DLL can hang while a thread waits on standard input.
SERVER_PROGRAM = f"""
import gc, os, signal, threading, time

parent = os.dup(0)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

def end_with_parent():
    os.read(parent, 1)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep({STOP_SECONDS})
    os._exit(1)

threading.Thread(target=end_with_parent, daemon=True).start()
gc.set_threshold({SERVER_GC_OBJECTS})
from prefect.cli import app
app()
"""


def free_port(preferred: int = 0) -> int:
    try:
        probe = socket.create_server((LOOPBACK, preferred))  # unlike a plain bind, it takes a port just given up
    except OSError:
        probe = socket.create_server((LOOPBACK, 0))
    with probe:
        return int(probe.getsockname()[1])


@contextmanager
def local_server(port: int) -> Iterator[str]:
    """A server tuned to share the machine with a run. Yields its API's address."""
    with running_server(["-c", SERVER_PROGRAM], port) as url:
        yield url


@contextmanager
def running_server(program: list[str], port: int) -> Iterator[str]:
    """Runs `prefect server` on loopback. `program` is Python's arguments for the `prefect` command."""
    url = f"http://{LOOPBACK}:{port}/api"
    command = [sys.executable, *program, "server", "start", "--host", LOOPBACK, "--port", str(port)]
    # Windows calls its null device a terminal, so Prefect would ask questions there and wait for ever.
    own = {"PREFECT_API_URL": url, "PREFECT_CLI_PROMPT": "false"}
    with temporary_settings(set_defaults=NO_USAGE_REPORTS):
        environment = get_current_settings().to_environment_variables(exclude_unset=True) | os.environ | own
    server = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment, **own_process_group()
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
            server.communicate(timeout=STOP_SECONDS)
        except subprocess.TimeoutExpired:
            server.kill()


def own_process_group() -> dict[str, Any]:
    """For Popen, so that Ctrl-C leaves the server up until the runner has paused its schedule."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    # Not a session of its own: Linux would then give it as much time as all of a run's threads together.
    return {"process_group": 0}


def _is_healthy(port: int) -> bool:
    connection = HTTPConnection(LOOPBACK, port, timeout=5)
    try:
        connection.request("GET", "/api/health")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()


def start_lock() -> FileLock:
    """Sites that start together, as after a power cut, would race for the port, the database and the name."""
    return FileLock(prefect_home() / "dualreg-start.lock")


@contextmanager
def temporary_server() -> Iterator[None]:
    """For a command, if no server is set. Prefect's own would outlive a kill, and end too early at Ctrl-C."""
    if get_current_settings().api.url:
        yield
        return
    # It has no UI, so no page has any business with it.
    with guarded(new_password(), [f"http://{LOOPBACK}"]), temporary_settings(set_defaults=TEMPORARY_SERVER):
        started = ExitStack()
        atexit.register(started.close)  # after Prefect's own handlers, which send it their last logs and events
        with start_lock():
            url = started.enter_context(local_server(free_port()))
        print(f"Started a temporary server on {url.removesuffix('/api')}", file=sys.stderr, flush=True)
        with temporary_settings({PREFECT_API_URL: url, PREFECT_UI_URL: ""}):  # or the log would link to a UI
            yield


def require_reachable_server() -> None:
    if url := get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if problem := client.api_healthcheck():
                raise InputError(f"PREFECT_API_URL: the Prefect server at {url} does not answer ({problem})")
