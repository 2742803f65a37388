"""Coordinate reference systems and their units."""

from dataclasses import dataclass

from pyproj import CRS
from pyproj.exceptions import CRSError

from dualreg_cy.core.units import units_of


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


def parts_of(crs: CRS) -> tuple[CRS, CRS | None]:
    """The horizontal and the vertical system, without their datum shifts."""
    parts = [part.source_crs or part if part.is_bound else part for part in crs.sub_crs_list or [crs]]
    return parts[0], parts[1] if len(parts) > 1 else None
