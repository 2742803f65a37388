"""Point-cloud registration with no parameters. These names are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cloud import Cloud
    from .errors import InputError, InputWarning
    from .estimation import Estimate, estimate
    from .estimator.matches import Matches
    from .io.exporting import export
    from .io.reading import read_cloud
    from .registration import Registration, register
    from .surveying import Survey, align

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
    "cloud": ["Cloud"],
    "errors": ["InputError", "InputWarning"],
    "estimation": ["Estimate", "estimate"],
    "estimator.matches": ["Matches"],
    "io.exporting": ["export"],
    "io.reading": ["read_cloud"],
    "registration": ["Registration", "register"],
    "surveying": ["Survey", "align"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
