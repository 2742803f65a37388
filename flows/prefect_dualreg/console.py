"""What the command, and the Dask workers that it starts, print."""

import logging

from dualreg_cy import InputError

# A dozen lines a scan, which the UI shows, and Dask's account of its connections.
ROUTINE_LOGGERS = ("prefect.task_runs", "prefect.task_runner.", "distributed.")


def quieten_console() -> None:
    """Routine lines are left out. Bad input gets its message and no traceback."""
    for name in ("prefect.flow_runs", "prefect.task_runs"):
        logging.getLogger(name).addFilter(_strip_traceback_of_bad_input)
    for console in logging.getLogger().handlers:
        console.addFilter(_is_worth_printing)


def _strip_traceback_of_bad_input(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(record.exc_info[1], InputError | OSError):
        record.exc_info = None
    return True


def _is_worth_printing(record: logging.LogRecord) -> bool:
    return record.levelno > logging.INFO or not record.name.startswith(ROUTINE_LOGGERS)
