"""The conventional layouts of a cloud that has no header: XYZ, then any of intensity, colour and normals."""

from collections.abc import Callable

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths
from dualreg_cy.io.cloud_file import FULL_SCALE
from dualreg_cy.io.field_names import COLOUR, NORMAL

NORMAL_LENGTH_TOLERANCE = 0.02  # normals printed with two decimals
MAX_CHANNEL_RATIO = 4  # between the brightest red, green and blue of a scene
OPAQUE = 255
MAX_HEIGHT = 30_000  # of any ground, in metres or feet


def may_start_with_numbers(sample: Floats) -> bool:
    """Whether the first column may number the points or their set-ups, with the coordinates after it."""
    sample = sample[np.isfinite(sample[:, :3]).all(axis=1)]
    if sample.shape[1] == 3 or not len(sample):
        return False
    first, second = sample[:, :2].T
    # Numbers such as 12.01 show by the two map coordinates that follow them.
    if np.abs(sample[:, 1:3]).min() > max(MAX_HEIGHT, np.abs(first).max()):
        return True
    if (first % 1).any() or (first < 0).any() or np.array_equal(first, second):
        return False
    # X and Y of a raster fill a grid, each cell once. With more than four columns they may be a row and a column.
    fewer, more = sorted(len(np.unique(column)) for column in (first, second))
    fills_grid = fewer > 1 and (fewer - 1) * more < len(np.unique(sample[:, :2], axis=0)) == len(sample) >= 2 * more
    return not (sample.shape[1] == 4 and fills_grid and not (second % 1).any())


def field_roles(sample: Floats, is_pts: bool) -> list[str] | None:
    """What the columns after the coordinates are. None unless exactly one layout fits."""
    left, roles = list(range(sample.shape[1])), dict[int, str]()

    def triples(fits: Callable[[Floats], bool]) -> list[list[int]]:
        runs = (left[start : start + 3] for start in range(len(left) - 2))
        return [run for run in runs if run[2] - run[0] == 2 and fits(_known(sample[:, run]))]

    if len(normals := triples(_are_normals)) > 1:
        return None
    if normals:
        roles |= zip(normals[0], NORMAL, strict=True)
        left = [column for column in left if column not in roles]
    colours, last = triples(_are_colour), "intensity"
    if is_pts and len(left) in (3, 4):
        colours = [left[-3:]]
    elif len(left) == 4 and left[:3] in colours and (sample[:, left[3]] == OPAQUE).all():
        colours, last = [left[:3]], "alpha"
    if len(colours) == 1 and (is_pts or _are_alike(_known(sample[:, colours[0]]))):
        roles |= zip(colours[0], COLOUR, strict=True)
    return [roles.get(column, last) for column in range(sample.shape[1])] if sample.shape[1] - len(roles) < 2 else None


def _known(columns: Floats) -> Floats:
    return columns[~np.isnan(columns).all(axis=1)]


def _are_normals(columns: Floats) -> bool:
    norms = lengths(columns)
    return bool(norms.any() and ((np.abs(norms - 1) < NORMAL_LENGTH_TOLERANCE) | (norms == 0)).all())


def _are_colour(columns: Floats) -> bool:
    """Whole numbers of one depth."""
    are_whole = columns.size and ((columns % 1 == 0) & (columns >= 0) & (columns <= FULL_SCALE)).all()
    return bool(are_whole and len(set(columns.max(axis=0) > OPAQUE)) == 1)


def _are_alike(channels: Floats) -> bool:
    """Tells a colour from, say, an intensity, a return number and a class."""
    brightest = channels.max(axis=0)
    return bool(brightest.max() <= MAX_CHANNEL_RATIO * brightest.min())
