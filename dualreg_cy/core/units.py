"""Units of length, and those that a coordinate reference system declares."""

import math
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from .errors import InputError

METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "us-ft": 1200 / 3937}
FOOT_SPREAD = 3e-6  # the US survey foot is 2 parts in a million longer, and people write "ft" for both
_LONG_NAMES = {"m": "metre", "cm": "centimetre", "mm": "millimetre", "ft": "foot", "us-ft": "US survey foot"}


def unit_name(metres: float) -> str:
    names = (_LONG_NAMES[unit] for unit, size in METRES_PER_UNIT.items() if math.isclose(size, metres))
    return next(names, f"{metres:g} m")


def unit_symbol(metres: float) -> str:
    return next((unit for unit, size in METRES_PER_UNIT.items() if math.isclose(size, metres)), f"{metres:g} m")


def as_crs(value: Any) -> CRS:
    try:
        return CRS.from_user_input(value)
    except CRSError as error:
        raise InputError(f"crs: {error}") from error


def units_of(crs: CRS) -> tuple[float, float] | None:
    """Metres per horizontal and vertical unit. Heights are in the horizontal unit unless the system says otherwise."""
    axes = crs.axis_info
    if crs.is_geographic or len(axes) < 2 or not all(axis.unit_conversion_factor > 0 for axis in axes):
        return None
    return axes[0].unit_conversion_factor, axes[-1].unit_conversion_factor
