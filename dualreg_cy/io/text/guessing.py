"""What the columns of a cloud are, where no header says."""

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, lengths
from dualreg_cy.io.cloud_file import FULL_SCALE
from dualreg_cy.io.field_names import AXES, COLOUR, NORMAL

from .table import Table

NORMAL_LENGTH_TOLERANCE = 0.02  # normals printed with two decimals
MOSTLY = 0.9  # of the rows: lists of points repeat a number now and then, and jump between series


def doubt_about_point_numbers(table: Table, columns: list[int]) -> str | None:
    """Refuses rows that plainly start with a point's name or number. Returns a doubt if they only may."""
    sample = table.sample[:, columns[: len(AXES) + 1]]
    named = np.isnan(sample[:, : len(AXES)]).all(axis=0).any() and not np.isnan(table.sample).all()
    numbered = suspect = False
    sample = sample[np.isfinite(sample[:, : len(AXES)]).all(axis=1)]
    if len(columns) > len(AXES) and len(sample) > 1 and (sample[:, 0] % 1 == 0).all():
        first, rest = sample[:, 0], sample[:, 1:]
        fractional, steps = np.asarray((rest % 1 > 0).any(axis=0)), np.diff(first)
        is_raster = len(np.unique(rest[:, 0])) < len(rest) / 2  # X runs along a row of cells while Y stands still
        distinct = len(np.unique(first)) >= MOSTLY * len(first)
        numbered = bool(len(first) > 2 and distinct and fractional.all() and (not is_raster or (steps > 0).all()))
        suspect = bool(not is_raster and (fractional[:2].all() or (steps == 1).mean() >= MOSTLY))
    if named or numbered:
        raise InputError(
            f"{table.path}: line {table.first_line}: the rows start with point names or numbers, so the order of the "
            "coordinates is ambiguous; add a header row such as ID,X,Y,Z or ID,Northing,Easting,Elevation"
        )
    return "its first column is taken as X, though it may hold point numbers" if suspect else None


def guess_fields(table: Table, free: list[int], is_pts: bool) -> tuple[dict[int, str], str | None]:
    """Roles for the columns after the coordinates, and a doubt if another reading fits as well."""
    if not free:
        return {}, None
    sample = table.wide_sample() if len(free) >= len(COLOUR) else table.sample
    roles: dict[int, str] = {}
    left, doubt = list(free), None
    for names, looks_right in ((NORMAL, _like_normals), (COLOUR, _like_colour)):
        starts = [1, 0] if len(left) == 4 else range(len(left) - 2)
        fitting = [left[at : at + 3] for at in starts if looks_right(sample[:, left[at : at + 3]])]
        if names == COLOUR and len(fitting) > 1:
            fitting = _likeliest_colours(fitting, sample, left, is_pts)
        if fitting:
            roles |= dict(zip(fitting[0], names, strict=True))
            left = [column for column in left if column not in roles]
        if len(fitting) > 1:
            taken, other = (f"{columns[0] + 1} to {columns[-1] + 1}" for columns in fitting[:2])
            doubt = f"columns {taken} are taken as {'colour' if names == COLOUR else 'normals'}, though {other} fit too"
    if left and np.isfinite(table.sample[:, left[0]]).all():
        follows_colour = len(left) == 1 and roles.get(left[0] - 1) == "blue" and not _like_alpha(sample[:, left[0]])
        if left[0] == free[0] or follows_colour:
            roles[left[0]] = "intensity"
    return roles, doubt


def _likeliest_colours(fitting: list[list[int]], sample: Floats, free: list[int], is_pts: bool) -> list[list[int]]:
    if is_pts and free[1:4] in fitting:  # the format's own order: intensity, then colour
        return [free[1:4]]
    # The three channels of a colour have one depth.
    fitting = [columns for columns in fitting if len(set(sample[:, columns].max(axis=0) > 255)) == 1] or fitting
    if len(free) == 4 and free[:3] in fitting and _like_alpha(sample[:, free[3]]):
        return [free[:3]] if np.ptp(sample[:, free[:3]], axis=0).all() else sorted(fitting)
    return fitting


def _like_alpha(column: Floats) -> bool:
    return bool((column == 255).all())


def _like_normals(columns: Floats) -> bool:
    norms = lengths(columns[~np.isnan(columns).all(axis=1)])
    return bool(norms.any() and ((np.abs(norms - 1) < NORMAL_LENGTH_TOLERANCE) | (norms == 0)).all())


def _like_colour(columns: Floats) -> bool:
    known = columns[~np.isnan(columns).all(axis=1)]
    return bool(known.size and ((known % 1 == 0) & (known >= 0) & (known <= FULL_SCALE)).all())
