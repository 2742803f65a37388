"""A scan's fields with the names and meanings that LAS 1.4 gives them. What does not fit exactly is also kept."""

from dataclasses import replace
from typing import Any

import laspy
import numpy as np
from numpy.typing import NDArray

from dualreg_cy.io.cloud_file import Fields
from dualreg_cy.io.field_names import COLOUR, NORMAL, unused_name

from .columns import Column, Columns, ScanFields, rescaled
from .for_ply import DEEP_COLOUR
from .ranges import EIGHT_BIT, SIXTEEN_BIT, Range, colour_range

STANDARD = {dimension.name: dimension for dimension in list(laspy.PointFormat(8).dimensions)[3:]}
SCAN_ANGLE_DEGREES, SCAN_ANGLE_UNITS = (-180, 180), (-30_000, 30_000)
WEEK_SECONDS = 604_800
_NORMAL_NAMES = dict(zip(NORMAL, ("NormalX", "NormalY", "NormalZ"), strict=True))


def las_columns(scan: ScanFields, widen_shallow: bool) -> Columns:
    """`widen_shallow` also scales up 8-bit colour that is stored in 16 bits."""
    placed, exact = _colour(scan, widen_shallow)
    for name, dimension in STANDARD.items():
        if name in COLOUR or (name == "nir" and not scan.colour) or (column := scan.playing(name)) is None:
            continue
        found = column.holds
        if name == "intensity" and found.low <= found.high:
            full = scan.intensity_range(found)
            placed[name] = rescaled(column, full, SIXTEEN_BIT, np.uint16)
            exact |= {scan.roles[name]} if full == SIXTEEN_BIT and found.fits(*full) else set()
        elif name == "scan_angle" and _is_in_degrees(scan.roles[name], column):
            placed[name] = rescaled(column, SCAN_ANGLE_DEGREES, SCAN_ANGLE_UNITS, np.int16)
        elif name == "gps_time" or found.fits(dimension.min, dimension.max):
            placed[name] = replace(column, is_standard=True)
            exact.add(scan.roles[name])
        elif name == "classification" and found.within(*EIGHT_BIT):
            placed[name] = rescaled(column, EIGHT_BIT, EIGHT_BIT, np.uint8)
    if (rank := scan.playing("scan_angle_rank")) and rank.holds.within(*SCAN_ANGLE_DEGREES):
        placed.setdefault("scan_angle", rescaled(rank, SCAN_ANGLE_DEGREES, SCAN_ANGLE_UNITS, np.int16))
    placed = _e57_returns(scan) | placed
    renamed = {scan.roles[role]: name for role, name in _NORMAL_NAMES.items() if role in scan.roles}
    for name, column in scan.columns.items():
        if name not in exact:
            is_split = column.holds.shape and column.holds.dtype != np.uint8  # into name_0, name_1, ...
            wanted = f"original_{name}" if name.lower() in STANDARD and not is_split else renamed.get(name, name)
            placed[unused_name(wanted, placed) if wanted in placed else wanted] = column
    return placed


def has_shallow_colour(scan: ScanFields) -> bool:
    """Whether 16-bit channels hold only 8-bit values, as many programs write them."""
    channels = [column.holds for column in scan.colour]
    shallow = all(found.dtype == np.uint16 and found.within(*EIGHT_BIT) for found in channels)
    return bool(channels) and shallow and scan.declared.colour is None


def counts_standard_time(scan: ScanFields) -> bool | None:
    """Whether GPS times are adjusted standard time, as opposed to seconds of the week. None if there are none."""
    if (times := scan.playing("gps_time")) is None or times.holds.within(0, 0):
        return None
    return bool(scan.declared.standard_gps_time) or not times.holds.within(0, WEEK_SECONDS)


def _is_in_degrees(name: str, column: Column) -> bool:
    """Only laspy's spelling is used for LAS's own steps of 0.006°. PDAL and CloudCompare write degrees."""
    return column.holds.within(*SCAN_ANGLE_DEGREES) and not (name == "scan_angle" and column.holds.whole)


def _colour(scan: ScanFields, widen_shallow: bool) -> tuple[Columns, set[str]]:
    """The channels, and the names of the fields that they hold without loss."""
    if not (channels := scan.colour):
        return {}, set()
    names = {scan.roles[role] for role in COLOUR}
    full = colour_range([channel.holds for channel in channels], scan.declared.colour)
    if deep := restored_colour(scan, full):
        return deep
    if has_shallow_colour(scan) and not widen_shallow:
        full = SIXTEEN_BIT
    placed = {role: rescaled(one, full, SIXTEEN_BIT, np.uint16) for role, one in zip(COLOUR, channels, strict=True)}
    return placed, names if all(channel.holds.fits(*SIXTEEN_BIT) for channel in channels) else set()


def restored_colour(scan: ScanFields, full: Range) -> tuple[Columns, set[str]] | None:
    """The 16-bit channels of a PLY that we wrote, and the names of the fields that they stand for."""
    deep = [scan.columns[name] for name in DEEP_COLOUR if name in scan.columns]
    if len(deep) < len(COLOUR) or full != EIGHT_BIT or any(one.holds.dtype != np.uint16 for one in deep):
        return None
    names = {*(scan.roles[role] for role in COLOUR), *DEEP_COLOUR}
    return dict(zip(COLOUR, map(_restored, scan.colour, deep), strict=True)), names


def _restored(shown: Column, deep: Column) -> Column:
    """The 16 bits that our PLY keeps beside its 8, except where the colour has been edited since."""
    widened = rescaled(shown, EIGHT_BIT, SIXTEEN_BIT, np.uint16)

    def make(fields: Fields) -> NDArray[Any]:
        kept, wide = deep.make(fields), widened.make(fields)
        return np.where(kept >> 8 == wide >> 8, kept, wide)

    return replace(widened, make=make)


def _e57_returns(scan: ScanFields) -> Columns:
    index, count, most = scan.playing("return_index"), scan.playing("return_count"), STANDARD["return_number"].max
    placed = {"number_of_returns": replace(count, is_standard=True)} if count and count.holds.fits(0, most) else {}
    if index and index.holds.fits(0, most - 1):
        # E57 counts returns from 0, but converters from LAS leave them counted from 1.
        first = int(count is not None and index.holds.low > 0 and index.holds.high >= count.holds.high)
        placed["return_number"] = rescaled(index, (first, first + most - 1), (1, most), np.uint8)
    return placed
