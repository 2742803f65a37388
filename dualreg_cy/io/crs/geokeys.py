"""GeoTIFF keys, the form in which LAS before 1.4 holds a CRS. laspy reads only their EPSG codes."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
from pyproj import CRS
from pyproj.crs import CompoundCRS, CoordinateOperation, ProjectedCRS
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from .georeference import Georeference, las_wkt, parts_of

DIRECTORY, DOUBLES, TEXT = 34735, 34736, 34737
MODEL, GEOGRAPHIC, DATUM, PROJECTED, PROJECTION, METHOD = 1024, 2048, 2050, 3072, 3074, 3075
LINEAR_UNIT, LINEAR_UNIT_SIZE, VERTICAL, VERTICAL_UNIT = 3076, 3077, 4096, 4099
MODEL_PROJECTED, MODEL_GEOGRAPHIC, USER_DEFINED = 1, 2, 32767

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
Keys = dict[int, float]


@cache
def _linear_units() -> dict[int, tuple[str, float]]:
    return {int(unit.code): (unit.name, unit.conv_factor) for unit in get_units_map("EPSG", "linear").values()}


def read_geokeys(records: dict[int, bytes], warn: Callable[[str], None]) -> Georeference:
    keys = _parse(records)
    raw = tuple(sorted(records.items()))
    if keys.get(MODEL) == MODEL_GEOGRAPHIC or (GEOGRAPHIC in keys and not keys.keys() & {MODEL, PROJECTED, METHOD}):
        crs = _from_code(keys.get(GEOGRAPHIC))
        return Georeference(las_wkt(crs) if crs else None, raw, None, in_degrees=True)
    unit, height_unit = _unit(keys, LINEAR_UNIT, warn), _unit(keys, VERTICAL_UNIT, warn)
    horizontal = _from_code(keys.get(PROJECTED)) or _user_defined(keys, unit[1] if unit else 1)
    if horizontal and horizontal.is_geographic:
        return Georeference(las_wkt(horizontal), raw, None, in_degrees=True)
    vertical = _from_code(keys.get(VERTICAL))
    vertical = vertical if vertical and vertical.is_vertical and not vertical.is_compound else None
    if horizontal and horizontal.is_compound:
        horizontal, vertical = parts_of(horizontal)
    if horizontal and unit and not math.isclose(_unit_of(horizontal)[1], unit[1]):
        if keys.get(PROJECTED, USER_DEFINED) != USER_DEFINED:
            warn(f"its EPSG code is in {_unit_of(horizontal)[0]} but its unit key says {unit[0]}; the unit key is used")
        horizontal = _in_unit(horizontal, unit)
    if horizontal:
        unit = _unit_of(horizontal)
    if not unit:
        return Georeference(None, raw)
    height_unit = height_unit or (_unit_of(vertical) if vertical else unit)
    wkt = las_wkt(horizontal) if horizontal else f'LOCAL_CS["unknown",UNIT["{unit[0]}",{unit[1]!r}]]'
    if not vertical and not math.isclose(height_unit[1], unit[1]):
        vertical = CRS('VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["metre",1],AXIS["Up",UP]]')
    if vertical:
        vertical = vertical if math.isclose(_unit_of(vertical)[1], height_unit[1]) else _in_unit(vertical, height_unit)
        with suppress(CRSError):
            wkt = las_wkt(CompoundCRS(f"{CRS(wkt).name} + {vertical.name}", [CRS(wkt), vertical]))
    return Georeference(wkt, raw, (unit[1], height_unit[1]))


def write_geokeys(georeference: Georeference) -> tuple[bytes, bool]:
    """A key directory, and whether it says all that the WKT does (it can only name EPSG codes and units)."""
    keys = {MODEL: MODEL_GEOGRAPHIC if georeference.in_degrees else MODEL_PROJECTED}
    system = GEOGRAPHIC if georeference.in_degrees else PROJECTED
    keys[system], complete = USER_DEFINED, False
    if crs := georeference.crs:
        codes = [(key, part.to_epsg()) for key, part in zip((system, VERTICAL), parts_of(crs), strict=True) if part]
        keys |= {key: code for key, code in codes if code and code < USER_DEFINED}
        complete = all(code and code < USER_DEFINED for _, code in codes)
    for key, metres in zip((LINEAR_UNIT, VERTICAL_UNIT), georeference.metres_per_unit or (), strict=False):
        codes_of_size = [code for code, (_, size) in _linear_units().items() if math.isclose(size, metres)]
        if codes_of_size:
            keys[key] = min(codes_of_size)
    rows = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in sorted(keys.items()))]
    return np.array(rows, "<u2").tobytes(), complete


def _parse(records: dict[int, bytes]) -> Keys:
    directory, doubles = records.get(DIRECTORY, b""), records.get(DOUBLES, b"")
    rows = np.frombuffer(directory, "<u2", len(directory) // 8 * 4).reshape(-1, 4).tolist()
    numbers = np.frombuffer(doubles, "<f8", len(doubles) // 8).tolist()
    keys: Keys = {}
    for key, place, _, value in rows[1:]:
        if place == 0 and key and value:
            keys[key] = value
        elif place == DOUBLES and value < len(numbers) and math.isfinite(numbers[value]):
            keys[key] = numbers[value]
    return keys


def _unit(keys: Keys, key: int, warn: Callable[[str], None]) -> tuple[str, float] | None:
    if key not in keys:
        return None
    if key == LINEAR_UNIT and keys[key] == USER_DEFINED and keys.get(LINEAR_UNIT_SIZE, 0) > 0:
        return "unknown", keys[LINEAR_UNIT_SIZE]
    if keys[key] not in _linear_units() and keys[key] != USER_DEFINED:
        warn(f"its GeoTIFF unit key {key} holds {keys[key]:g}, which is not a unit of length, and is ignored")
    return _linear_units().get(int(keys[key]))


def _from_code(code: float | None) -> CRS | None:
    with suppress(CRSError):
        return CRS.from_epsg(int(code)) if code and code < USER_DEFINED else None
    return None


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
