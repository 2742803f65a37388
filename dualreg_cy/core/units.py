"""The units that a coordinate reference system declares."""

from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from .errors import InputError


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
