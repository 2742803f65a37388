"""Point-cloud registration with no parameters. These names are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.cloud import Cloud
    from .core.errors import InputError, InputWarning
    from .estimator.matches import Matches
    from .io.reading import read_cloud
    from .io.writing import export
    from .pairwise.registration import Registration
    from .pipeline.calls import align, register
    from .pipeline.estimate import Estimate, estimate
    from .results.survey import Survey

__version__ = "0.1.0"
__all__ = [
    "Cloud",
    "Estimate",
    "InputError",
    "InputWarning",
    "Matches",
    "Registration",
    "Survey",
    "align",
    "estimate",
    "export",
    "read_cloud",
    "register",
]

# Imported on first use, so that `dualreg --help` does not wait for NumPy.
_HOMES = {
    "core.cloud": ["Cloud"],
    "core.errors": ["InputError", "InputWarning"],
    "pipeline.estimate": ["Estimate", "estimate"],
    "estimator.matches": ["Matches"],
    "io.writing": ["export"],
    "io.reading": ["read_cloud"],
    "pipeline.calls": ["align", "register"],
    "pairwise.registration": ["Registration"],
    "results.survey": ["Survey"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
