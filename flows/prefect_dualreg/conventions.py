"""What all our tasks and flows share: names, logs, retries and start-up."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from prefect import Task, get_client, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import MissingContextError
from prefect.futures import PrefectFuture
from prefect.runtime import task_run
from prefect.settings import get_current_settings
from prefect.utilities.annotations import quote
from prefect.utilities.callables import get_call_parameters

from dualreg_cy.core.errors import InputError
from dualreg_cy.report.text import printable

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Future = PrefectFuture[Any]

RETRY_DELAYS_SECONDS = [1.0, 5.0]  # long enough for a network share to come back
SERVER_STARTUP_SECONDS = 180  # Prefect's 20 s is about what its first start takes
# By default a server writes each change of a task's state by itself, which costs more CPU than a small scan's stages.
SERVER_BATCH_SIZES = {"task_run_recorder": 100, "event_persister": 200}

_log_taker: ContextVar[Callable[[int, str], None] | None] = ContextVar("log_taker", default=None)


def _is_passing_fault(task: Any, run: Any, state: Any) -> bool:
    """I/O errors may pass; bad input will not."""
    return isinstance(state.data, OSError)


def quoted_parameters(task: Task[Any, Any], subject: object) -> dict[str, Any]:
    """Unquoted, the subject would be searched for futures, slowly, and its shared parts drawn as false edges."""
    return get_call_parameters(task.fn, (quote(subject),), {})


def run_name(task_name: str | None, subject: object) -> str:
    return printable(f"{task_name} {getattr(subject, 'name', subject)}")


def _current_run_name() -> str:
    subject = next(iter(task_run.get_parameters().values()))
    return run_name(task_run.get_task_name(), subject.unwrap() if isinstance(subject, quote) else subject)


def stage_task(name: str) -> Callable[[Callable[Arguments, Result]], Task[Arguments, Result]]:
    """Prefect's own cache is off: it hashes a path's name, not the file's content."""
    return task(  # type: ignore[call-overload,no-any-return,unused-ignore]
        name=name,
        task_run_name=_current_run_name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS_SECONDS),
        retry_delay_seconds=RETRY_DELAYS_SECONDS,
        retry_condition_fn=_is_passing_fault,
    )


@contextmanager
def logging_to(take: Callable[[int, str], None]) -> Iterator[None]:
    """For a task that runs outside Prefect's engine. `take` gets each line's level and text."""
    token = _log_taker.set(take)
    try:
        yield
    finally:
        _log_taker.reset(token)


def log(message: str, level: int = logging.INFO) -> None:
    if take := _log_taker.get():
        take(level, printable(message))
        return
    try:
        get_run_logger().log(level, "%s", printable(message))
    except MissingContextError:
        logging.getLogger(__package__).log(level, "%s", printable(message))


def tune_temporary_server() -> None:
    """Changes only settings that the user has not set."""
    settings = get_current_settings()
    ephemeral = settings.server.ephemeral
    if "startup_timeout_seconds" not in ephemeral.model_fields_set:
        ephemeral.startup_timeout_seconds = SERVER_STARTUP_SECONDS
    # As it is stopped, the temporary server prints tracebacks about its own bookkeeping on our standard error.
    if not settings.api.url and "logging_level" not in settings.server.model_fields_set:
        settings.server.logging_level = "CRITICAL"
    for name, size in SERVER_BATCH_SIZES.items():
        service = getattr(settings.server.services, name)
        if hasattr(service, "batch_size") and "batch_size" not in service.model_fields_set:
            service.batch_size = size


def batching_environment() -> dict[str, str]:
    """For a server that we start."""
    tune_temporary_server()
    services = get_current_settings().server.services
    return {
        f"PREFECT_SERVER_SERVICES_{name.upper()}_BATCH_SIZE": str(getattr(getattr(services, name), "batch_size", 1))
        for name in SERVER_BATCH_SIZES
    }


def require_reachable_server() -> None:
    if url := get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if problem := client.api_healthcheck():
                raise InputError(f"PREFECT_API_URL: the Prefect server at {url} does not answer ({problem})")
