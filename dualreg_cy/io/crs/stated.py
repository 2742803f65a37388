"""The frame that a user states for files that declare none."""

import math
from dataclasses import replace
from typing import Any

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.units import FOOT_SPREAD, METRES_PER_UNIT, as_crs

from .comparison import heights_differ, plans_differ
from .georeference import Georeference


def stated_georeference(declared: Georeference, name: str, crs: Any = None, unit: str | None = None) -> Georeference:
    """What the file `name` declares, with its gaps filled from `crs` and `unit`. The file's own word always wins.

    Give `crs` only for the file whose frame the output takes. It is refused if that file is in another unit.
    """
    if unit is not None and unit not in METRES_PER_UNIT:
        raise InputError(f"unit: expected one of {', '.join(METRES_PER_UNIT)}, got {unit!r}")
    stated = None if crs is None else Georeference.from_crs(as_crs(crs))
    if unit and not declared.metres_per_unit and not declared.in_degrees:
        declared = replace(declared, metres_per_unit=(METRES_PER_UNIT[unit],) * 2)
    if stated is None or declared.is_mapped:
        return declared
    own, wanted = declared.metres_per_unit, stated.metres_per_unit
    if own and wanted:
        fits = all(math.isclose(*sizes, rel_tol=FOOT_SPREAD) for sizes in zip(own, wanted, strict=True))
    else:
        fits = stated.in_degrees if declared.in_degrees else not own
    if not fits:
        raise InputError(
            f"{name}: it is in {declared.unit_names}, but the stated CRS is in {stated.unit_names}; "
            "state a CRS in the file's unit"
        )
    return stated


def overruled_crs(declared: Georeference, name: str, crs: Any) -> list[str]:
    """The warning for a file whose own system is not the stated one."""
    stated = Georeference.from_crs(None if crs is None else as_crs(crs))
    if declared.crs and stated.crs and (plans_differ(declared, stated) or heights_differ(declared, stated)):
        return [f"{name}: it declares {declared.crs.name}, which is kept; the stated {stated.crs.name} is not used"]
    return []
