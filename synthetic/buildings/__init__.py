"""Buildings that repeat themselves, with clutter that moves between scans. Lengths are in metres."""

from collections.abc import Callable

from .building import Building, Size
from .corridors import corridor
from .halls import hall
from .stairwells import stairwell
from .terraces import terrace
from .tunnels import tunnel
from .warehouses import warehouse
from .writing import SURVEY_SCANNER, write_building

KINDS: dict[str, Callable[[int, Size], Building]] = {
    kind.__name__: kind for kind in (corridor, warehouse, stairwell, tunnel, hall, terrace)
}

__all__ = [
    "KINDS",
    "SURVEY_SCANNER",
    "Building",
    "Size",
    "corridor",
    "hall",
    "stairwell",
    "terrace",
    "tunnel",
    "warehouse",
    "write_building",
]
