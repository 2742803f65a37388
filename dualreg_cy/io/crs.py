"""Coordinate reference systems and their units."""

from dataclasses import dataclass
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from ..errors import InputError


@dataclass(frozen=True)
class Georeference:
    """What a file says about its frame."""

    wkt: str | None = None  # as the file has it, or as made from its GeoTIFF keys
    geotiff: tuple[tuple[int, bytes], ...] = ()  # record number and content, as the file has them
    metres_per_unit: tuple[float, float] | None = None  # horizontal and vertical
    in_degrees: bool = False

    @classmethod
    def from_crs(cls, crs: CRS | None) -> "Georeference":
        return cls() if crs is None else cls(las_wkt(crs), (), units_of(crs), crs.is_geographic)

    @property
    def crs(self) -> CRS | None:
        return parse_wkt(self.wkt) if self.wkt else None

    @property
    def is_mapped(self) -> bool:
        """Whether the coordinates are tied to the Earth."""
        return (crs := self.crs) is not None and crs.geodetic_crs is not None


def as_crs(value: Any) -> CRS:
    try:
        return CRS.from_user_input(value)
    except CRSError as error:
        raise InputError(f"crs: {error}") from error


def parse_wkt(wkt: str) -> CRS | None:
    try:
        return CRS.from_wkt(wkt)
    except (CRSError, UnicodeError):
        return None


def las_wkt(crs: CRS) -> str:
    """WKT 1, which LAS 1.4 asks for, unless it cannot express the system."""
    try:
        return crs.to_wkt("WKT1_GDAL") or crs.to_wkt()
    except CRSError:
        return crs.to_wkt()


def units_of(crs: CRS) -> tuple[float, float] | None:
    """Metres per horizontal and vertical unit. Heights are in the horizontal unit unless the system says otherwise."""
    axes = crs.axis_info
    if crs.is_geographic or len(axes) < 2 or not all(axis.unit_conversion_factor > 0 for axis in axes):
        return None
    return axes[0].unit_conversion_factor, axes[-1].unit_conversion_factor


def parts_of(crs: CRS) -> tuple[CRS, CRS | None]:
    """The horizontal and the vertical system, without their datum shifts."""
    parts = [part.source_crs or part if part.is_bound else part for part in crs.sub_crs_list or [crs]]
    return parts[0], parts[1] if len(parts) > 1 else None
