"""Point-cloud registration with no parameters. These names are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import stages
    from .api.align import Survey, align
    from .api.estimate import Estimate, estimate
    from .api.export import export
    from .api.register import refine, register
    from .api.registration import Registration
    from .core.cloud import Cloud
    from .core.errors import InputError, InputWarning
    from .estimator.matches import Matches
    from .io.reading import read_cloud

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
    "refine",
    "register",
    "stages",
]

# Imported on first use, so that `dualreg --help` does not wait for NumPy.
_HOMES = {
    "api.align": ["Survey", "align"],
    "api.estimate": ["Estimate", "estimate"],
    "api.export": ["export"],
    "api.register": ["refine", "register"],
    "api.registration": ["Registration"],
    "core.cloud": ["Cloud"],
    "core.errors": ["InputError", "InputWarning"],
    "estimator.matches": ["Matches"],
    "io.reading": ["read_cloud"],
}


def __getattr__(name: str) -> Any:
    if name == "stages":
        return import_module(".api.stages", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
