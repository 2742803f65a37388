"""What a cloud's fields hold, from a pass over all of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats

from .cloud_file import Chunk, Storage


@dataclass
class FieldRange:
    """What a field holds over a whole cloud, which decides where another format can put it."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    low: float = np.inf
    high: float = -np.inf
    whole: bool = True  # only whole numbers, apart from gaps
    gaps: bool = False  # some values are NaN or infinite
    doubled_bytes: bool = True  # only 8-bit values times 257
    storage: Storage | None = None  # how an output should pack it, if not simply as its type

    def add(self, values: NDArray[Any]) -> None:
        self.dtype = np.promote_types(self.dtype, values.dtype).newbyteorder("<")
        values = np.ascontiguousarray(values)  # one strided pass over the records, not several
        self.doubled_bytes = self.doubled_bytes and values.dtype == np.uint16 and not (values % 257).any()
        if values.dtype.kind == "f":
            if not (finite := np.isfinite(values)).all():
                self.gaps, values = True, values[finite]
            self.whole = self.whole and bool((np.rint(values) == values).all())
        if values.size:
            self.low, self.high = min(self.low, float(values.min())), max(self.high, float(values.max()))

    def within(self, low: float, high: float) -> bool:
        return low <= self.low and self.high <= high

    def fits(self, low: float, high: float) -> bool:
        """Whether an integer of this range can hold every value."""
        return self.whole and not self.gaps and self.within(low, high)


@dataclass
class Contents:
    count: int = 0
    low: Floats = field(default_factory=lambda: np.full(3, np.inf))
    high: Floats = field(default_factory=lambda: np.full(3, -np.inf))
    fields: dict[str, FieldRange] = field(default_factory=dict)
    lists: set[str] = field(default_factory=set)  # fields of varying length, which only PLY can hold

    def add(self, chunk: Chunk) -> None:
        low, high = bounds_of([chunk.points])
        self.count += len(chunk.points)
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        for name, values in chunk.fields.items():
            if values.dtype == object:
                self.lists.add(name)
            else:
                self.fields.setdefault(name, FieldRange(values.dtype, values.shape[1:])).add(values)


def take_stock(chunks: Iterable[Chunk]) -> Contents:
    stock = Contents()
    for chunk in chunks:
        stock.add(chunk)
    return stock


def bounds_of(blocks: Iterable[Floats]) -> tuple[Floats, Floats]:
    ranges = np.array([[(axis.min(), axis.max()) for axis in points.T] for points in blocks])
    return ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)
