"""What a file holds, from reading all of it."""

import math
from typing import Any

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.options import ReadOptions
from dualreg_cy.core.scan_source import NO_READ_OPTIONS
from dualreg_cy.core.units import unit_name

from .fields import take_stock
from .las.layout import COPC_USER
from .las.reader import LasFile
from .reading import open_cloud, valid_chunks

INFO_VERSION = 1


def describe_file(path: PathArg, options: ReadOptions = NO_READ_OPTIONS) -> dict[str, Any]:
    file = open_cloud(path, options)
    contents = take_stock(valid_chunks(file))
    crs, units = file.georeference.crs, file.georeference.metres_per_unit
    if isinstance(file, LasFile):
        file.check_bounds(contents.low, contents.high)
        if file.layout.find((COPC_USER, 1)):
            file.warn("its COPC index will not survive an export")
    if file.georeference.dispute:
        file.warn(f"{file.georeference.dispute}, so it is refused until transform --crs says which")
    if file.georeference.in_degrees:
        file.warn("its coordinates are in degrees; project it before registering")
    if units and not math.isclose(*units):
        file.warn(f"its heights are in {unit_name(units[1])} and its plan in {unit_name(units[0])}")
    names = ["degree", None] if file.georeference.in_degrees else [unit_name(size) for size in units or ()]
    return {
        "schema_version": INFO_VERSION,
        "file": str(path),
        "format": file.format,
        "points": contents.count,
        "scans": len(file.sensors()),
        "bounds": {"min": contents.low.tolist(), "max": contents.high.tolist()},
        "fields": [*contents.fields, *sorted(contents.lists)],
        "crs": crs and {"name": crs.name, "epsg": crs.to_epsg(), "wkt": file.georeference.wkt},
        "units": dict(zip(("horizontal", "vertical"), names, strict=True)) if names else None,
        "warnings": file.warnings,
    }
