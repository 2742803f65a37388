"""The frame that a user states for files that declare none."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.units import FOOT_SPREAD, METRES_PER_UNIT, as_crs

from .comparison import height_system, heights_differ, plans_differ
from .coverage import objection_to
from .georeference import Georeference

TO_OVERRULE = "To label a file all the same, use dualreg transform --crs CRS --force"


def stated_georeference(
    own: Georeference, name: str, crs: Any, *, where: ArrayLike | None = None, force: bool = False
) -> Georeference:
    """The frame `own` of the file `name`, with its gaps filled from `crs`.

    Give `crs` only for the frame that the output takes, and with it `where`: a point, or corners, in that frame's
    coordinates. Unless forced, a system is refused if it contradicts the file's own, has other units or axes, or
    cannot hold that place.
    """
    if crs is None:
        own.require_undisputed(name)
        return own
    own = Georeference() if own.dispute else own
    system = as_crs(crs)
    stated = Georeference.from_crs(system)
    if force:
        return stated
    if own.is_mapped and own.crs and (plans_differ(own, stated) or heights_differ(own, stated)):
        raise InputError(
            f"{name}: it declares {own.crs.name}, but --crs is {system.name}; leave --crs out. {TO_OVERRULE}"
        )
    if own.is_mapped and (height_system(own) or not height_system(stated)):
        return own
    if not _units_agree(own, stated):
        raise InputError(
            f"{name}: it is in {own.unit_names}, but the stated CRS is in {stated.unit_names}; state a CRS in the "
            "file's unit, or name each coordinate's unit in a text file's header, as in Height (us-ft)"
        )
    centre = None if where is None else np.reshape(where, (-1, 3)).mean(axis=0)
    if centre is not None and not own.is_mapped and (objection := objection_to(system, centre)):
        raise InputError(f"{name}: {objection}; check --crs. {TO_OVERRULE}")
    return stated


def with_unit(own: Georeference, unit: str | None) -> Georeference:
    """A unit that the file declares wins over the user's."""
    if unit is None:
        return own
    if unit not in METRES_PER_UNIT:
        raise InputError(f"unit: expected one of {', '.join(METRES_PER_UNIT)}, got {unit!r}")
    return own if own.metres_per_unit or own.in_degrees else replace(own, metres_per_unit=(METRES_PER_UNIT[unit],) * 2)


def _units_agree(own: Georeference, stated: Georeference) -> bool:
    if own.metres_per_unit and stated.metres_per_unit:
        sizes = zip(own.metres_per_unit, stated.metres_per_unit, strict=True)
        return all(math.isclose(*pair, rel_tol=FOOT_SPREAD) for pair in sizes)
    return stated.in_degrees if own.in_degrees else not own.metres_per_unit


def require_targets_frame(own: Georeference, target: Georeference, name: str, where: Floats) -> None:
    """Refuses to give a cloud a target's frame without moving it, if the cloud cannot be in that frame.

    Another system that fits is allowed, since that is how a wrong label is mended.
    """
    cause = None
    if (target.metres_per_unit or target.in_degrees) and not own.dispute and not _units_agree(own, target):
        cause = f"it is in {own.unit_names}, but the target is in {target.unit_names}"
    elif target.crs and (not own.is_mapped or plans_differ(own, target)):
        cause = objection_to(target.crs, where)
    if cause:
        raise InputError(f"{name}: {cause}; give the matrix that takes it there, or use --force to label it as it is")
