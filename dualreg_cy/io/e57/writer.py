"""Writes scans as E57. Each keeps its points in its own frame, and gets a pose."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.io.conversion.convert import Source
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.metric import in_metres

from .convert import convert_scans
from .copy import copy_scans
from .reader import E57File
from .tree import created, record_transform


def write_e57(sources: Sequence[Source], output: Path, georeference: Georeference) -> list[str]:
    """Returns the warnings about the frame. They name no file, so that a survey has each only once."""
    if georeference.in_degrees:
        raise InputError(f"{output.name}: E57 holds metres, and this cloud is in degrees; project it, or write LAZ")
    plan, height = georeference.metres_per_unit or (1.0, 1.0)
    wkt, notes = georeference.wkt, []
    if wkt and not georeference.metres_per_unit:
        raise InputError(f"{output.name}: E57 holds metres, and the unit of this CRS cannot be read; give --unit")
    if (plan, height) != (1, 1):
        wkt = in_metres(crs).to_wkt() if (crs := georeference.crs) else None
        notes.append(
            f"E57 is always in metres, so its coordinates{' and its CRS' if wkt else ''} are converted from "
            f"{georeference.unit_names}"
        )
    is_merge = sources[0].number is not None
    with created(output, wkt) as image:
        for source in sources:
            file, to_metres = source.file, np.diag([plan, plan, height, 1]) @ source.transform
            name = Path(file.name).stem + ("" if source.scan is None else f"_{source.scan + 1}")
            name = "".join(letter if letter.isprintable() else "_" for letter in name)  # XML cannot hold the others
            if isinstance(file, E57File):
                copy_scans(file, source.scan, name, to_metres, image, is_merge)
            else:
                convert_scans(source, name, to_metres, image)
        if not is_merge:
            record_transform(image, sources[0].transform)
    return notes
