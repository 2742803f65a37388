"""The values that stand for none and for full, in a scan's intensity and colour.

A scan's own extremes are the last resort: they would give one surface another brightness from each station.
"""

from collections.abc import Callable

import numpy as np

from dualreg_cy.io.cloud_file import FULL_SCALE, LEICA_INTENSITY
from dualreg_cy.io.fields import FieldRange

Range = tuple[float, float]
UNIT: Range = (0, 1)
EIGHT_BIT: Range = (0, 255)
SIXTEEN_BIT: Range = (0, FULL_SCALE)
LIMIT_ROUNDING = 1e-5  # of the range: limits are doubles, while the values may be float32


def intensity_range(
    found: FieldRange, declared: Range | None, warn: Callable[[str], None], is_rescaled: bool = True
) -> Range:
    if declared == LEICA_INTENSITY and found.within(*EIGHT_BIT):
        # A Leica scan fills far more of its range; other programs write 0 to 1 or 0 to 255 into PTS.
        if found.whole and found.high > 0:
            warn("its intensities all lie in 0 to 255, so they are kept as they are, not read as PTS's -2048 to 2047")
    elif declared and _holds(declared, found):
        return UNIT if declared[0] >= 0 and declared[1] <= 1 else declared
    if found.whole and found.within(*SIXTEEN_BIT):
        return SIXTEEN_BIT
    if found.within(*UNIT):
        return UNIT
    usual = [EIGHT_BIT, SIXTEEN_BIT, *([LEICA_INTENSITY, (-32768, 32767)] if found.whole else [])]
    low, high = next((one for one in usual if found.within(*one)), (found.low, found.high))
    warn(
        f"the instrument's range of intensity is unknown, so it is taken as {low:g} to {high:g}; the values "
        f"themselves are kept{' in an extra field' if is_rescaled else ''}. To state the range, scale them to lie "
        "between 0 and 1"
    )
    return low, high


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
