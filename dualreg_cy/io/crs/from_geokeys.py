"""The CRS that GeoTIFF keys describe. laspy reads only their EPSG codes."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

from pyproj import CRS
from pyproj.crs import CompoundCRS, CoordinateOperation, Datum, ProjectedCRS, VerticalCRS
from pyproj.database import get_codes
from pyproj.exceptions import CRSError

from .geokeys import (
    DATUM,
    GEOGRAPHIC,
    LINEAR_UNIT,
    LINEAR_UNIT_SIZE,
    METHOD,
    MODEL,
    MODEL_GEOCENTRIC,
    MODEL_GEOGRAPHIC,
    PROJECTED,
    PROJECTION,
    USER_DEFINED,
    VERTICAL,
    VERTICAL_DATUM,
    VERTICAL_UNIT,
    Keys,
    linear_units,
    parse_keys,
)
from .georeference import Georeference, las_wkt, parts_of

_METHODS = {1: "tmerc", 7: "merc", 8: "lcc", 9: "lcc", 10: "laea", 11: "aea", 16: "sterea", 18: "cass", 22: "poly"}
_PARAMETERS = {
    "lat_1": (3078, 3081),
    "lat_2": (3079,),
    "lon_0": (3084, 3080, 3088),
    "lat_0": (3085, 3081, 3089),
    "x_0": (3086, 3082, 3090),
    "y_0": (3087, 3083, 3091),
    "k_0": (3092, 3093),
}


def read_geokeys(records: dict[int, bytes], warn: Callable[[str], None]) -> Georeference:
    keys = parse_keys(records)
    raw = tuple(sorted(records.items()))
    if keys.get(MODEL) == MODEL_GEOCENTRIC and (crs := _geocentric(keys)):
        return replace(Georeference.from_crs(crs), geotiff=raw)
    vertical, vertical_has_unit = _vertical(keys)
    if keys.get(MODEL) == MODEL_GEOGRAPHIC or (GEOGRAPHIC in keys and not keys.keys() & {MODEL, PROJECTED, METHOD}):
        crs = _from_code(keys.get(GEOGRAPHIC))
        wkt = crs and _with_heights(las_wkt(crs), vertical, _unit(keys, VERTICAL_UNIT, warn) if vertical else None)
        return Georeference(wkt or None, raw, None, in_degrees=True)
    unit, height_unit = _unit(keys, LINEAR_UNIT, warn), _unit(keys, VERTICAL_UNIT, warn)
    horizontal = _from_code(keys.get(PROJECTED)) or _user_defined(keys, unit[1] if unit else 1)
    if horizontal and horizontal.is_geographic:
        return Georeference(las_wkt(horizontal), raw, None, in_degrees=True)
    if horizontal and horizontal.is_compound:
        (horizontal, vertical), vertical_has_unit = parts_of(horizontal), True
    if horizontal and unit and not math.isclose(_unit_of(horizontal)[1], unit[1]):
        if keys.get(PROJECTED, USER_DEFINED) != USER_DEFINED:
            warn(f"its EPSG code is in {_unit_of(horizontal)[0]} but its unit key says {unit[0]}; the unit key is used")
        horizontal = _in_unit(horizontal, unit)
    if horizontal:
        unit = _unit_of(horizontal)
    if not unit:
        return Georeference(None, raw)
    height_unit = height_unit or (_unit_of(vertical) if vertical and vertical_has_unit else unit)
    wkt = las_wkt(horizontal) if horizontal else f'LOCAL_CS["unknown",UNIT["{unit[0]}",{unit[1]!r}]]'
    if not vertical and not math.isclose(height_unit[1], unit[1]):
        vertical = CRS('VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["metre",1],AXIS["Up",UP]]')
    return Georeference(_with_heights(wkt, vertical, height_unit), raw, (unit[1], height_unit[1]))


def _unit(keys: Keys, key: int, warn: Callable[[str], None]) -> tuple[str, float] | None:
    if key not in keys:
        return None
    if key == LINEAR_UNIT and keys[key] == USER_DEFINED and keys.get(LINEAR_UNIT_SIZE, 0) > 0:
        return "unknown", keys[LINEAR_UNIT_SIZE]
    if keys[key] not in linear_units() and keys[key] != USER_DEFINED:
        warn(f"its GeoTIFF unit key {key} holds {keys[key]:g}, which is not a unit of length, and is ignored")
    return linear_units().get(int(keys[key]))


def _from_code(code: float | None) -> CRS | None:
    with suppress(CRSError):
        return CRS.from_epsg(int(code)) if code and code < USER_DEFINED else None
    return None


def _geocentric(keys: Keys) -> CRS | None:
    crs = _from_code(keys.get(GEOGRAPHIC))
    if crs is None or crs.is_geocentric:
        return crs
    # GeoTIFF 1.0 could name only the geographic system on the same datum.
    description = {key: value for key, value in crs.to_json_dict().items() if key.startswith(("datum", "name"))}
    axes = CRS.from_epsg(4978).to_json_dict()["coordinate_system"]
    with suppress(CRSError):
        return CRS.from_json_dict(description | {"type": "GeodeticCRS", "coordinate_system": axes})
    return None


def _vertical(keys: Keys) -> tuple[CRS | None, bool]:
    """The height system, and whether its code also gives its unit."""
    if (crs := _from_code(keys.get(VERTICAL))) and crs.is_vertical and not crs.is_compound:
        return crs, True
    # GeoTIFF 1.0 lists datums, such as 5103 for NAVD88, as if they were systems.
    for key in (VERTICAL, VERTICAL_DATUM):
        with suppress(CRSError):
            if keys.get(key, USER_DEFINED) < USER_DEFINED:
                datum = Datum.from_epsg(int(keys[key]))
                if "Vertical" in datum.type_name:
                    return CRS(VerticalCRS(f"{datum.name} height", datum)), False
    return None, False


@cache
def _epsg_height_systems() -> list[CRS]:
    return [CRS.from_epsg(code) for code in sorted(get_codes("EPSG", "VERTICAL_CRS"), key=int)]


def _with_heights(wkt: str, vertical: CRS | None, unit: tuple[str, float] | None) -> str:
    if vertical is None:
        return wkt
    if unit and not math.isclose(_unit_of(vertical)[1], unit[1]):
        vertical = _in_unit(vertical, unit)
    if "id" not in vertical.to_json_dict():  # PROJ identifies a height system only by its name
        vertical = next((known for known in _epsg_height_systems() if known.equals(vertical)), vertical)
    with suppress(CRSError):
        return las_wkt(CompoundCRS(f"{CRS(wkt).name} + {vertical.name}", [CRS(wkt), vertical]))
    return wkt


def _user_defined(keys: Keys, metres_per_unit: float) -> CRS | None:
    # EPSG numbers a datum's geographic system 2000 below the datum.
    geodetic = _from_code(keys.get(GEOGRAPHIC)) or _from_code(keys.get(DATUM, 2000) - 2000)
    if geodetic is None or not geodetic.is_geographic:
        return None
    with suppress(CRSError):
        if keys.get(PROJECTION, USER_DEFINED) != USER_DEFINED:
            conversion = CoordinateOperation.from_epsg(int(keys[PROJECTION]))
        elif keys.get(METHOD) in _METHODS:
            terms = [f"+proj={_METHODS[int(keys[METHOD])]} +ellps=GRS80"]
            for name, candidates in _PARAMETERS.items():
                if given := [keys[key] for key in candidates if key in keys]:
                    terms.append(f"+{name}={given[0] * (metres_per_unit if name in ('x_0', 'y_0') else 1)!r}")
            conversion = CRS(" ".join(terms)).coordinate_operation  # type: ignore[assignment]
        else:
            return None
        return CRS(ProjectedCRS(conversion, f"{geodetic.name} / user-defined", geodetic_crs=geodetic))
    return None


def _unit_of(crs: CRS) -> tuple[str, float]:
    return crs.axis_info[0].unit_name, crs.axis_info[0].unit_conversion_factor


def _in_unit(crs: CRS, unit: tuple[str, float]) -> CRS:
    description = crs.to_json_dict()
    description.pop("id", None)
    description["name"] += f" ({unit[0]})"
    for axis in description["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit[0], "conversion_factor": unit[1]}
    return CRS.from_json_dict(description)
