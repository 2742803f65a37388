"""Coordinate reference systems and their units."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass

from pyproj import CRS
from pyproj.exceptions import CRSError

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.units import unit_name, units_of


@dataclass(frozen=True)
class Georeference:
    """What a file says about its frame."""

    wkt: str | None = None  # as the file has it, or as made from its GeoTIFF keys
    geotiff: tuple[tuple[int, bytes], ...] = ()  # record number and content, as the file has them
    metres_per_unit: tuple[float, float] | None = None  # horizontal and vertical
    in_degrees: bool = False
    dispute: str | None = None  # how the file's records contradict each other; only the user can say which is right

    def require_undisputed(self, name: object) -> None:
        if self.dispute:
            raise InputError(f"{name}: {self.dispute}; say which with: dualreg transform FILE NEW.laz --crs EPSG:CODE")

    @classmethod
    def from_crs(cls, crs: CRS | None) -> "Georeference":
        return cls() if crs is None else cls(las_wkt(crs), (), units_of(crs), crs.is_geographic)

    @classmethod
    def from_units_json(cls, text: str | bytes) -> "Georeference":
        with suppress(ValueError, TypeError, KeyError, OverflowError, RecursionError):
            content = json.loads(text)
            if content["in_degrees"]:
                return cls(in_degrees=True)
            horizontal, vertical = map(float, content["metres_per_unit"])
            if 0 < horizontal < math.inf and 0 < vertical < math.inf:
                return cls(metres_per_unit=(horizontal, vertical))
        return cls()

    @property
    def units_json(self) -> str | None:
        """Units that no CRS holds. A made-up local CRS could, but others would take it to say "not on a map"."""
        if self.wkt or not (self.metres_per_unit or self.in_degrees):
            return None
        return json.dumps({"version": 1, "metres_per_unit": self.metres_per_unit, "in_degrees": self.in_degrees})

    @property
    def unit_names(self) -> str:
        names = dict.fromkeys(map(unit_name, self.metres_per_unit or ()))
        return "degrees" if self.in_degrees else " with heights in ".join(names) or "no declared unit"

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
    crs = crs.source_crs or crs if crs.is_bound else crs
    parts = [part.source_crs or part if part.is_bound else part for part in crs.sub_crs_list or [crs]]
    return parts[0], parts[1] if len(parts) > 1 else None
