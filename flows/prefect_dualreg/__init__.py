"""Prefect flows and tasks for dualreg. The tasks are in `prefect_dualreg.tasks`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .flows import NotGoodError, align_survey, register_pair, run_job

__all__ = ["NotGoodError", "align_survey", "register_pair", "run_job"]


def __getattr__(name: str) -> Any:
    # Prefect imports its plugins while it starts, so importing it here would be circular.
    if name in __all__:
        return getattr(import_module(".flows", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
