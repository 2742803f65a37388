"""A system in feet as the same system in metres, for formats that allow no other unit."""

from typing import Any

from pyproj import CRS


def in_metres(crs: CRS) -> CRS:
    """A projection's parameters carry their own units, so only the axes change."""
    return CRS.from_json_dict(_with_metric_axes(crs.to_json_dict()))


def _with_metric_axes(system: dict[str, Any]) -> dict[str, Any]:
    changed = dict(system)
    if "source_crs" in system:
        changed["source_crs"] = _with_metric_axes(system["source_crs"])
    if "components" in system:
        changed["components"] = [_with_metric_axes(part) for part in system["components"]]
    if "coordinate_system" in system:
        axes = [axis | {"unit": "metre"} for axis in system["coordinate_system"]["axis"]]
        changed["coordinate_system"] = system["coordinate_system"] | {"axis": axes}
    if changed != system and "name" in system:
        # A reader that found the old code would believe it, and not the axes.
        changed = {key: value for key, value in changed.items() if key not in ("id", "ids")}
        changed["name"] = f"{system['name']}, in metres"
    return changed
