"""A scan's fields as PLY's readers expect them: colour in 8 bits, and the rest as they are."""

from dataclasses import replace

import numpy as np

from dualreg_cy.io.field_names import AXES, COLOUR, DEGREES, unused_name
from dualreg_cy.io.fields import FieldRange

from .columns import Column, Columns, ScanFields, rescaled
from .ranges import EIGHT_BIT, SIXTEEN_BIT, colour_range

DEEP_COLOUR = tuple(f"{channel}_16bit" for channel in COLOUR)


def ply_columns(scan: ScanFields) -> Columns:
    known = {name for role, name in scan.roles.items() if role not in (*AXES, *DEGREES)}
    columns = {
        name: replace(column, is_standard=column.is_standard or name in known) for name, column in scan.columns.items()
    }
    if not (channels := scan.colour):
        return columns
    held = [channel.holds for channel in channels]
    full = colour_range(held, scan.declared.colour)
    is_deep = full == SIXTEEN_BIT and all(found.fits(*full) for found in held)
    exact = all(found.doubled_bytes if is_deep else full[1] <= EIGHT_BIT[1] and found.fits(*full) for found in held)
    roles = {scan.roles[role]: role for role in COLOUR}
    placed = {roles.get(name, name): column for name, column in columns.items() if name not in COLOUR or name in roles}
    for role, deep_name, channel in zip(COLOUR, DEEP_COLOUR, channels, strict=True):
        placed[role] = _high_byte(channel) if is_deep else rescaled(channel, full, EIGHT_BIT, np.uint8)
        if is_deep and not exact:
            placed[unused_name(deep_name, placed)] = rescaled(channel, full, full, np.uint16)
        elif not exact:
            placed[unused_name(f"original_{role}", placed)] = channel
        if role in columns and role not in roles:  # an array that is named as a channel is
            placed[unused_name(role, placed)] = columns[role]
    return placed


def _high_byte(channel: Column) -> Column:
    """Exact for 8-bit colours that were multiplied by 256 as well as by 257, which rounding is not."""
    holds = FieldRange(np.dtype(np.uint8), (), channel.holds.low // 256, channel.holds.high // 256)
    return Column(holds, lambda fields: (channel.make(fields).astype(np.uint16) >> 8).astype(np.uint8), True)
