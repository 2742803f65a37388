"""Whether two georeferences mean the same, however they are spelled."""

import math

from pyproj import CRS, Proj
from pyproj.exceptions import ProjError

from .georeference import Georeference, parts_of

SAME_POSITION_UNITS = 0.01  # spellings of one projection round its parameters differently


def height_system(georeference: Georeference) -> str | None:
    """The name of the surface that heights are counted from, if it is declared."""
    if (crs := georeference.crs) is None:
        return None
    horizontal, vertical = parts_of(crs)
    if vertical:
        name = vertical.datum.name if vertical.datum else vertical.name
        return None if name.lower().startswith("unknown") else name
    ellipsoidal = len(horizontal.axis_info) == 3 and (horizontal.is_projected or horizontal.is_geographic)
    return "the ellipsoid" if ellipsoidal else None


def heights_differ(first: Georeference, second: Georeference) -> bool:
    """Whether both declare a height system, and not the same one. Another unit is not another system."""
    names = [height_system(first), height_system(second)]
    if not all(names) or names[0] == names[1]:
        return False
    verticals = [parts_of(crs)[1] for crs in (first.crs, second.crs) if crs]
    datums = [vertical.datum for vertical in verticals if vertical and vertical.datum]
    return len(datums) < 2 or datums[0] != datums[1]


def plans_differ(first: Georeference, second: Georeference) -> bool:
    """Whether both are tied to the Earth, by different horizontal systems."""
    systems = [parts_of(crs)[0].to_2d() for crs in (first.crs, second.crs) if crs and crs.geodetic_crs]
    if len(systems) < 2 or systems[0].equals(systems[1], ignore_axis_order=True):
        return False
    codes = [system.to_json_dict().get("id", {}) for system in systems]
    if all(code.get("authority") == "EPSG" for code in codes):
        return str(codes[0]["code"]) != str(codes[1]["code"])
    if all(system.is_projected for system in systems):
        return not _project_alike(*systems)
    return systems[0].is_geographic != systems[1].is_geographic


def _project_alike(first: CRS, second: CRS) -> bool:
    parameters = first.coordinate_operation.params if first.coordinate_operation else []
    longitude, latitude = (
        next(
            (math.degrees(float(p.value) * p.unit_conversion_factor) for p in parameters if p.name.startswith(word)), 0
        )
        for word in ("Longitude", "Latitude")
    )
    # Off the origin, where the scale factor shows too.
    place = longitude + 1, latitude - math.copysign(1, latitude)
    try:
        return math.dist(Proj(first)(*place), Proj(second)(*place)) < SAME_POSITION_UNITS
    except ProjError:
        return False
