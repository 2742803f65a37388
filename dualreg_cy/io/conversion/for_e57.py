"""A scan's fields with the names and limits that E57 gives them. The others go into an extension."""

import math
import re
from dataclasses import dataclass, field, replace

import numpy as np

from dualreg_cy.io.cloud_file import STANDARD_TIME_ZERO_S
from dualreg_cy.io.field_names import COLOUR, NORMAL, unused_name
from dualreg_cy.io.fields import FieldRange

from .columns import Column, Columns, ScanFields, rescaled
from .for_las import STANDARD, counts_standard_time, has_shallow_colour, restored_colour
from .ranges import EIGHT_BIT, SIXTEEN_BIT, Range, colour_range

CELL = ("rowIndex", "columnIndex")
NORMALS_PREFIX, NORMALS_ADDRESS = "nor", "http://www.libe57.org/E57_NOR_surface_normals.txt"
MAX_TIME_S = 1e9  # in 2043; a later adjusted standard time is some other clock's
Limits = dict[str, dict[str, int] | dict[str, float]]
_COUNTERS = {
    **dict.fromkeys(("rowindex", "row"), CELL[0]),
    **dict.fromkeys(("columnindex", "column", "col"), CELL[1]),
    **{name.lower(): name for name in ("returnIndex", "returnCount", "isIntensityInvalid", "isColorInvalid")},
}


@dataclass
class E57Scan:
    columns: Columns
    groups: Limits  # of standard elements, such as limits
    constants: dict[str, float] = field(default_factory=dict)  # fields of the extension that have one value
    intensity_shift: int = 0  # added to each, since some readers take an intensity below 0 for 0


def e57_scan(scan: ScanFields, prefix: str) -> E57Scan:
    """`prefix` is the extension's."""
    placed, limits, exact = _colour(scan)
    made = E57Scan(placed, limits)
    if (intensity := scan.playing("intensity")) and intensity.holds.low <= intensity.holds.high:
        if not intensity.holds.within(0, 0):
            low, high = scan.intensity_range(intensity.holds)
            made.intensity_shift = shift = max(0, math.ceil(-low))
            placed["intensity"] = _spanning(_shifted(intensity, shift), (low + shift, high + shift))
            limits["intensityLimits"] = _limits(["intensity"], placed["intensity"])
        exact.add(scan.roles["intensity"])
    times = scan.playing("gps_time")
    if (
        times
        and counts_standard_time(scan)
        and -STANDARD_TIME_ZERO_S < times.holds.low <= times.holds.high < MAX_TIME_S
    ):
        start_s = math.floor(times.holds.low)
        placed["timeStamp"] = _shifted(times, -start_s)
        for name, seconds in (("acquisitionStart", start_s), ("acquisitionEnd", times.holds.high)):
            limits[name] = {"dateTimeValue": seconds + STANDARD_TIME_ZERO_S, "isAtomicClockReferenced": 0}
        exact.add(scan.roles["gps_time"])
    if set(NORMAL) <= scan.roles.keys():
        for role, axis in zip(NORMAL, "XYZ", strict=True):
            placed[f"{NORMALS_PREFIX}:normal{axis}"] = scan.columns[scan.roles[role]]
            exact.add(scan.roles[role])
    for name, column in scan.columns.items():
        held, counter = column.holds, _COUNTERS.get(re.sub("[^a-z]", "", name.lower().removeprefix("scalar_")))
        if name in exact or (name in (*STANDARD, "scan_angle_rank") and held.fits(0, 0)):  # LAS has these, used or not
            continue
        if counter and counter not in placed and not held.shape and held.fits(0, 2**31):
            placed[counter] = replace(column, holds=replace(held, dtype=np.dtype(np.int64)))
        elif held.dtype == np.uint64 and held.high >= 2**63:
            scan.warn(f"E57 cannot hold the field {name!r}, whose numbers are too large; keep the original")
        else:
            for wanted, part in _single_numbers(name, column).items():
                # Names are XML's, and one that is E57's own would be mistaken for it when read back.
                plain = re.sub(r"^(?![A-Za-z_])|[^\w.-]", "_", wanted, flags=re.ASCII)
                fitted = unused_name(plain, [*made.constants, *(one.removeprefix(f"{prefix}:") for one in placed)])
                if fitted != wanted:
                    scan.warn(f"the field {name!r} is written as {fitted!r}")
                # Some readers fail on a field of an extension, so the scan's header holds what it can.
                if held.low == held.high and not held.gaps and held.within(-(2**53) + 1, 2**53 - 1):
                    made.constants[fitted] = held.low if held.dtype.kind == "f" else int(held.low)
                else:
                    placed[f"{prefix}:{fitted}"] = part
    return made


def _shifted(column: Column, shift: int) -> Column:
    if not shift:
        return column
    holds = replace(column.holds, dtype=np.dtype(float), low=column.holds.low + shift, high=column.holds.high + shift)
    return Column(holds, lambda fields: column.make(fields).astype(float) + shift)


def _colour(scan: ScanFields) -> tuple[Columns, Limits, set[str]]:
    """The channels, their limits, and the names of the fields that they hold without loss."""
    if not (channels := scan.colour):
        return {}, {}, set()
    held, exact = [channel.holds for channel in channels], {scan.roles[role] for role in COLOUR}
    if all(found.fits(0, 0) for found in held):
        return {}, {}, exact
    full = EIGHT_BIT if has_shallow_colour(scan) else colour_range(held, scan.declared.colour)
    if deep := restored_colour(scan, full):
        channels, exact, full = list(deep[0].values()), deep[1], SIXTEEN_BIT
    elif all(found.doubled_bytes for found in held):  # 8 bits are what most programs expect, and here lose nothing
        channels, full = [rescaled(channel, SIXTEEN_BIT, EIGHT_BIT, np.uint8) for channel in channels], EIGHT_BIT
    elif not all(found.fits(*full) for found in held):
        channels, exact = [rescaled(channel, full, SIXTEEN_BIT, np.uint16) for channel in channels], set()
        full = SIXTEEN_BIT
    placed = {f"color{role.title()}": _spanning(one, full) for role, one in zip(COLOUR, channels, strict=True)}
    return placed, {"colorLimits": _limits(list(placed), placed["colorRed"])}, exact


def _spanning(column: Column, full: Range) -> Column:
    """Declared over its whole range, since readers scale by the declaration as often as by the limits."""
    is_whole = column.holds.fits(*full) and full[1] - full[0] > 1 and all(float(end).is_integer() for end in full)
    kind = np.dtype(np.int64) if is_whole else np.promote_types(column.holds.dtype, np.float32)
    return replace(column, holds=FieldRange(kind, (), *full))


def _limits(names: list[str], column: Column) -> dict[str, float]:
    number = float if column.holds.dtype.kind == "f" else int
    ends = {"Minimum": number(column.holds.low), "Maximum": number(column.holds.high)}
    return {name + end: value for name in names for end, value in ends.items()}


def _single_numbers(name: str, column: Column) -> Columns:
    if not column.holds.shape:
        return {name: column}

    def element(place: int) -> Column:
        return Column(replace(column.holds, shape=()), lambda fields: column.make(fields)[:, place])

    return {f"{name}_{place}": element(place) for place in range(column.holds.shape[0])}
