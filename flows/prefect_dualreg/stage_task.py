"""What makes a function one of our tasks: the name of its runs, its log, and its retries."""

import logging
from collections.abc import Callable
from inspect import signature
from typing import Any, ParamSpec, TypeVar

from prefect import Task, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import MissingContextError
from prefect.runtime import task_run

from dualreg_cy.core.text import printable

from .run_names import names_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

RETRY_DELAYS_SECONDS = [1.0, 5.0]  # long enough for a network share to come back


def stage_task(name: str, subjects: int = 1) -> Callable[[Callable[Arguments, Result]], Task[Arguments, Result]]:
    """Makes a function a task, whose runs are named after it and after its first `subjects` arguments.

    Prefect's own cache is off: it hashes a path's name, not the file's content.
    """

    def decorate(function: Callable[Arguments, Result]) -> Task[Arguments, Result]:
        named_after = list(signature(function).parameters)[:subjects]

        # Prefect resolves futures in these parameters, and not in those of `prefect.runtime`.
        def run_name(parameters: dict[str, Any]) -> str:
            return printable(f"{name} {' + '.join(names_of([parameters[key] for key in named_after]))}")

        return task(  # type: ignore[call-overload,no-any-return,unused-ignore]
            function,
            name=name,
            task_run_name=run_name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_DELAYS_SECONDS),
            retry_delay_seconds=RETRY_DELAYS_SECONDS,
            retry_condition_fn=_is_passing_fault,
        )

    return decorate


def _is_passing_fault(task: Any, run: Any, state: Any) -> bool:
    """Tells whether a failed task is worth a retry: I/O errors may pass, and bad input will not."""
    return isinstance(state.data, OSError)


def has_retries_left() -> bool:
    return task_run.run_count <= len(RETRY_DELAYS_SECONDS)


def log(message: str, level: int = logging.INFO) -> None:
    try:
        get_run_logger().log(level, "%s", printable(message))
    except MissingContextError:
        logging.getLogger(__package__).log(level, "%s", printable(message))
