"""GeoTIFF keys, the form in which LAS before 1.4 holds a CRS: their numbers, and their directory's bytes."""

import math
from functools import cache

import numpy as np
from pyproj.database import get_units_map

from .comparison import height_system
from .georeference import Georeference, parts_of

DIRECTORY, DOUBLES, TEXT = 34735, 34736, 34737
MODEL, GEOGRAPHIC, DATUM, PROJECTED, PROJECTION, METHOD = 1024, 2048, 2050, 3072, 3074, 3075
LINEAR_UNIT, LINEAR_UNIT_SIZE, VERTICAL, VERTICAL_UNIT = 3076, 3077, 4096, 4099
GEOCENTRIC_UNIT, VERTICAL_DATUM = 2052, 4098
MODEL_PROJECTED, MODEL_GEOGRAPHIC, MODEL_GEOCENTRIC, USER_DEFINED = 1, 2, 3, 32767

Keys = dict[int, float]


@cache
def linear_units() -> dict[int, tuple[str, float]]:
    return {int(unit.code): (unit.name, unit.conv_factor) for unit in get_units_map("EPSG", "linear").values()}


def beyond_wkt(georeference: Georeference) -> str | None:
    """What the GeoTIFF keys say and the WKT does not."""
    keys = parse_keys(dict(georeference.geotiff))
    mapped = keys.keys() & {GEOGRAPHIC, DATUM, PROJECTION, METHOD} or keys.get(PROJECTED, USER_DEFINED) != USER_DEFINED
    if mapped and not georeference.is_mapped:
        return "user-defined CRS"
    code = keys.get(VERTICAL_DATUM if keys.get(VERTICAL, USER_DEFINED) == USER_DEFINED else VERTICAL, USER_DEFINED)
    if code != USER_DEFINED and not height_system(georeference):
        return f"height system (GeoTIFF code {code:g})"
    return None


def write_geokeys(georeference: Georeference) -> tuple[bytes, bool]:
    """A key directory, and whether it says all that the WKT does (it can only name EPSG codes and units)."""
    crs = georeference.crs
    model = MODEL_GEOCENTRIC if crs and crs.is_geocentric else MODEL_PROJECTED
    keys = {MODEL: MODEL_GEOGRAPHIC if georeference.in_degrees else model}
    system = PROJECTED if keys[MODEL] == MODEL_PROJECTED else GEOGRAPHIC
    keys[system], complete = USER_DEFINED, False
    if crs:
        codes = [(key, part.to_epsg()) for key, part in zip((system, VERTICAL), parts_of(crs), strict=True) if part]
        keys |= {key: code for key, code in codes if code and code < USER_DEFINED}
        complete = all(code and code < USER_DEFINED for _, code in codes)
    unit_keys = (GEOCENTRIC_UNIT,) if model == MODEL_GEOCENTRIC else (LINEAR_UNIT, VERTICAL_UNIT)
    for key, metres in zip(unit_keys, georeference.metres_per_unit or (), strict=False):
        codes_of_size = [code for code, (_, size) in linear_units().items() if math.isclose(size, metres)]
        if codes_of_size:
            keys[key] = min(codes_of_size)
    rows = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in sorted(keys.items()))]
    return np.array(rows, "<u2").tobytes(), complete


def parse_keys(records: dict[int, bytes]) -> Keys:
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
