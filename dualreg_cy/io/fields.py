"""Named fields on their way from one format to another."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats, lengths, move, turn, unit_vectors

from .cloud_file import Chunk
from .field_names import NORMAL, names_for


@dataclass
class FieldRange:
    """What a field holds over a whole cloud, which decides where another format can put it."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    low: float = np.inf
    high: float = -np.inf
    whole: bool = True  # only whole numbers, and no NaN

    def add(self, values: NDArray[Any]) -> None:
        self.dtype = np.promote_types(self.dtype, values.dtype).newbyteorder("<")
        finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
        self.whole &= finite.size == values.size and (
            values.dtype.kind != "f" or bool((np.rint(finite) == finite).all())
        )
        if finite.size:
            self.low, self.high = min(self.low, float(finite.min())), max(self.high, float(finite.max()))

    def fits(self, low: float, high: float) -> bool:
        return self.whole and low <= self.low and self.high <= high


@dataclass
class Contents:
    count: int
    low: Floats
    high: Floats
    fields: dict[str, FieldRange]
    lists: set[str]  # fields of varying length, which only PLY can hold


def take_stock(chunks: Iterable[Chunk]) -> Contents:
    stock = Contents(0, np.full(3, np.inf), np.full(3, -np.inf), {}, set())
    for chunk in chunks:
        low, high = bounds_of([chunk.points])
        stock.count += len(chunk.points)
        stock.low, stock.high = np.minimum(stock.low, low), np.maximum(stock.high, high)
        for name, values in chunk.fields.items():
            if values.dtype == object:
                stock.lists.add(name)
            else:
                stock.fields.setdefault(name, FieldRange(values.dtype, values.shape[1:])).add(values)
    return stock


def bounds_of(blocks: Iterable[Floats]) -> tuple[Floats, Floats]:
    ranges = np.array([[(axis.min(), axis.max()) for axis in points.T] for points in blocks])
    return ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)


def turn_normals(normals: Floats, transform: Floats) -> Floats:
    """Normals of the moved surface, at their old lengths."""
    cofactors = np.eye(4)
    cofactors[:3, :3] = np.linalg.inv(transform[:3, :3]).T
    with np.errstate(invalid="ignore", over="ignore"):
        return unit_vectors(turn(normals, cofactors)) * lengths(normals)[:, None]


def moved_chunks(chunks: Iterable[Chunk], transform: Floats) -> Iterator[Chunk]:
    turns = not np.array_equal(transform[:3, :3], np.eye(3))
    for chunk in chunks:
        fields = dict(chunk.fields)
        scalars = [name for name, values in fields.items() if values.ndim == 1 and values.dtype != object]
        directions = [name for name in ("x_t", "y_t", "z_t") if name in scalars]
        for names, turned in ((names_for(NORMAL, scalars), turn_normals), (directions, turn)):
            if turns and len(names) == 3:
                vectors = turned(np.column_stack([fields[name] for name in names]).astype(np.float64), transform)
                for name, values in zip(names, vectors.T, strict=True):
                    fields[name] = values.astype(np.promote_types(fields[name].dtype, np.float32))
        with np.errstate(invalid="ignore"):
            moved = move(chunk.points, transform)
        yield Chunk(moved, fields)
