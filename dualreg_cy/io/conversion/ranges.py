"""The values that stand for none and for full, in a scan's intensity and colour.

A scan's own extremes are never used: they would give one surface another brightness from each station.
"""

import numpy as np

from dualreg_cy.io.cloud_file import FULL_SCALE, LEICA_INTENSITY
from dualreg_cy.io.fields import FieldRange

Range = tuple[float, float]
SharedRanges = tuple[Range, Range]  # for a survey's scans whose intensities are fractions, and whole numbers
UNIT: Range = (0, 1)
EIGHT_BIT: Range = (0, 255)
SIXTEEN_BIT: Range = (0, FULL_SCALE)
SIGNED: Range = (-32768, 32767)
DECIBELS: Range = (-64, 64)
WHOLE_RANGES = (SIXTEEN_BIT, LEICA_INTENSITY, SIGNED)
FRACTION_RANGES = (UNIT, DECIBELS, EIGHT_BIT, SIXTEEN_BIT, SIGNED)
LIMIT_ROUNDING = 1e-5  # of the range: limits are doubles, while the values may be float32


def intensity_range(found: FieldRange, declared: Range | None) -> Range:
    # A Leica scan fills far more of its range than 0 to 255; other programs write that, or 0 to 1, into PTS.
    if declared and _holds(declared, found) and not (declared == LEICA_INTENSITY and found.within(*EIGHT_BIT)):
        return UNIT if declared[0] >= 0 and declared[1] <= 1 else declared
    return _joint_range([found])


def shared_ranges(held: list[FieldRange]) -> SharedRanges:
    """One range for all, except that fractions of 1 beside whole numbers come from another instrument."""
    if _joint_range([one for one in held if not one.whole]) == UNIT:
        return UNIT, _joint_range([one for one in held if one.whole])
    return _joint_range(held), _joint_range(held)


def _joint_range(held: list[FieldRange]) -> Range:
    """The first of a fixed series of ranges that holds all of these intensities."""
    low, high = min((one.low for one in held), default=0), max((one.high for one in held), default=0)
    usual = WHOLE_RANGES if all(one.whole for one in held) else FRACTION_RANGES
    if fitting := [(least, most) for least, most in usual if least <= low and high <= most]:
        return fitting[0]
    reach = 16.0 ** min(np.ceil(np.log2(max(-low, high)) / 4), 250)
    return -reach if low < 0 else 0, reach


def colour_range(channels: list[FieldRange], declared: Range | None) -> Range:
    if declared and all(_holds(declared, channel) for channel in channels):
        return declared
    high = max(channel.high for channel in channels)
    if high <= 1 and all(channel.dtype.kind == "f" for channel in channels):
        return UNIT
    return EIGHT_BIT if high <= EIGHT_BIT[1] else SIXTEEN_BIT


def _holds(declared: Range, found: FieldRange) -> bool:
    """Whether the values bear the range out, and it is more than the scan's own extremes, which some writers give."""
    low, high = declared
    slack = LIMIT_ROUNDING * (high - low)
    is_round = 0 in np.log2([high - low, high - low + 1]) % 1 or (low in (0, -high) and float(f"{high:.2g}") == high)
    own_extremes = abs(found.low - low) <= slack and abs(found.high - high) <= slack
    return found.within(low - slack, high + slack) and bool(is_round or not own_extremes)
