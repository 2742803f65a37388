"""What the command, and the Dask workers that it starts, print."""

import logging
import os

from dualreg_cy import InputError

# A dozen lines a scan, which the UI shows; and the accounts of Dask's connections, the server and the runner.
ROUTINE_LOGGERS = (
    "prefect.task_runs",
    "prefect.task_runner.",
    "distributed.",
    "prefect.server.",
    "prefect.runner",
    "prefect.flow_runs.runner",
)
QUIET_VARIABLE = "DUALREG_QUIET_CONSOLE"  # reaches the processes in which `serve` runs the job


def quieten_console() -> None:
    """Routine lines are left out. Bad input gets its message and no traceback."""
    for name in ("prefect.flow_runs", "prefect.task_runs"):
        logging.getLogger(name).addFilter(_strip_traceback_of_bad_input)
    for console in logging.getLogger().handlers:
        console.addFilter(_is_worth_printing)


def quieten_console_if_served() -> None:
    if os.environ.get(QUIET_VARIABLE):
        quieten_console()


def _strip_traceback_of_bad_input(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(record.exc_info[1], InputError | OSError):
        record.exc_info = None
    return True


def _is_worth_printing(record: logging.LogRecord) -> bool:
    return record.levelno > logging.INFO or not record.name.startswith(ROUTINE_LOGGERS)
