"""How each field of an output is made from the fields of one scan."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.io.cloud_file import Declarations, Fields
from dualreg_cy.io.field_names import COLOUR, by_role
from dualreg_cy.io.fields import FieldRange

from .ranges import Range, SharedRanges, intensity_range


@dataclass(frozen=True)
class Column:
    holds: FieldRange
    make: Callable[[Fields], NDArray[Any]]
    is_standard: bool = False  # the output's format defines it, and 0 stands for unknown


Columns = dict[str, Column]


@dataclass
class ScanFields:
    """A scan's fields, on their way to an output."""

    columns: Columns
    declared: Declarations
    warn: Callable[[str], None]
    shared_intensity: SharedRanges | None = None  # of its survey's scans that declare none
    roles: dict[str, str] = field(init=False)  # role → name, for fields of one number

    def __post_init__(self) -> None:
        self.roles = by_role(name for name, column in self.columns.items() if not column.holds.shape)

    def playing(self, role: str) -> Column | None:
        return self.columns[self.roles[role]] if role in self.roles else None

    def intensity_range(self, found: FieldRange) -> Range:
        shared = self.shared_intensity and self.shared_intensity[found.whole]
        if shared and not self.declared.intensity and found.within(*shared):
            return shared
        return intensity_range(found, self.declared.intensity)

    @property
    def colour(self) -> list[Column]:
        return [self.columns[self.roles[role]] for role in COLOUR] if set(COLOUR) <= self.roles.keys() else []


def copied(name: str, found: FieldRange, declared: Declarations) -> Column:
    return Column(replace(found, storage=declared.storage.get(name)), itemgetter(name))


def rescaled(column: Column, before: Range, after: Range, kind: Any) -> Column:
    """A standard field of integers, in which `after` stands for what `before` did. A gap becomes 0."""
    gain = (after[1] - after[0]) / ((before[1] - before[0]) or 1)
    is_product = before[0] == after[0] == 0 and gain % 1 == 0 and column.holds.fits(*before)

    def convert(values: NDArray[Any]) -> NDArray[Any]:
        if is_product:
            return np.asarray(values.astype(kind) * kind(gain))
        with np.errstate(invalid="ignore", over="ignore"):
            scaled = np.clip(np.rint((values.astype(np.float64) - before[0]) * gain + after[0]), *after)
        return np.asarray((np.nan_to_num(scaled) if column.holds.gaps else scaled).astype(kind))

    low, high = convert(np.clip([column.holds.low, column.holds.high], *before)).tolist()
    return Column(FieldRange(np.dtype(kind), (), low, high), lambda fields: convert(column.make(fields)), True)
