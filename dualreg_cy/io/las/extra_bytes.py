"""Extra bytes: the fields that follow the standard ones in a LAS point record."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.field_names import unused_name

from .layout import EXTRA_BYTES, MAX_VLR_BYTES, Layout, Record

DESCRIPTOR = np.dtype(
    [
        ("reserved", "<u2"),
        ("type", "u1"),
        ("options", "u1"),
        ("name", "S32"),
        ("unused", "V4"),
        ("no_data", "V24"),
        ("min_max", "V48"),
        ("scale", "<f8", 3),
        ("offset", "<f8", 3),
        ("description", "S32"),
    ]
)
TYPES = [np.dtype("<" + code) for code in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8")]
NO_DATA_BIT, MIN_MAX_BITS, SCALE_BIT, OFFSET_BIT = 1, 6, 8, 16
MAX_NAME_BYTES = 32
MAX_EXTRA_FIELDS = MAX_VLR_BYTES // DESCRIPTOR.itemsize


@dataclass(frozen=True)
class ExtraField:
    name: str
    at: int  # bytes into the record
    dtype: np.dtype[Any]
    elements: int
    scale: Floats | None = None
    offset: Floats | None = None
    no_data: NDArray[Any] | None = None

    def stored(self, records: NDArray[np.uint8]) -> NDArray[Any]:
        """A live (N, elements) view."""
        return records[:, self.at : self.at + self.dtype.itemsize * self.elements].view(self.dtype)

    def values(self, records: NDArray[np.uint8]) -> NDArray[Any]:
        values = self.stored(records)
        values = values if self.scale is None else values * self.scale + self.offset
        return values[:, 0] if self.elements == 1 else values

    def store(self, records: NDArray[np.uint8], rows: NDArray[np.bool_], values: Floats) -> None:
        values = values.reshape(len(values), self.elements)
        if self.scale is not None and self.offset is not None:
            values = (values - self.offset) / self.scale
        if self.dtype.kind != "f":
            values = np.clip(np.rint(values), np.iinfo(self.dtype).min, np.iinfo(self.dtype).max)
        self.stored(records)[rows] = values[rows]


def extra_fields(layout: Layout, standard_names: list[str], standard_bytes: int) -> list[ExtraField]:
    """The fields of every extra-bytes record, and one more for bytes that none describes."""
    fields: list[ExtraField] = []
    at = standard_bytes
    for descriptor in (one for record in layout.find(EXTRA_BYTES) for one in _descriptors(record)):
        code, options = int(descriptor["type"]), int(descriptor["options"])
        dtype, elements = (TYPES[(code - 1) % 10], (code + 9) // 10) if code else (TYPES[0], options)
        if code > 30 or not elements or at + dtype.itemsize * elements > layout.record_bytes:
            break
        name = _name_of(descriptor) or "extra"
        field = ExtraField(unused_name(name, standard_names + [other.name for other in fields]), at, dtype, elements)
        if code and options & (SCALE_BIT | OFFSET_BIT):
            scale = descriptor["scale"][:elements] if options & SCALE_BIT else np.ones(elements)
            offset = descriptor["offset"][:elements] if options & OFFSET_BIT else np.zeros(elements)
            field = replace(field, scale=scale, offset=offset)
        if code and options & NO_DATA_BIT:
            field = replace(field, no_data=np.frombuffer(descriptor["no_data"], f"<{dtype.kind}8")[:elements])
        fields.append(field)
        at += dtype.itemsize * elements
    if at < layout.record_bytes:
        name = unused_name("extra_bytes", [other.name for other in fields])
        fields.append(ExtraField(name, at, TYPES[0], layout.record_bytes - at))
    return fields


def describe(fields: list[ExtraField]) -> Record:
    descriptors = np.zeros(len(fields), DESCRIPTOR)
    for descriptor, field in zip(descriptors, fields, strict=True):
        descriptor["name"] = field.name.encode()
        if field.elements == 1:
            descriptor["type"] = TYPES.index(field.dtype) + 1
        else:
            descriptor["options"] = field.elements
    return Record(*EXTRA_BYTES, b"Extra bytes", descriptors.tobytes())


def without_ranges(record: Record, names: list[str]) -> Record:
    """An extra-bytes record that no longer states the least and greatest value of the named fields."""
    if record.kind != EXTRA_BYTES:
        return record
    descriptors = _descriptors(record).copy()
    for descriptor in descriptors:
        if descriptor["type"] and _name_of(descriptor) in names:
            descriptor["options"] &= 0xFF ^ MIN_MAX_BITS
    return replace(record, data=descriptors.tobytes() + record.content()[descriptors.nbytes :], stored_at=None)


def _descriptors(record: Record) -> NDArray[Any]:
    content = record.content()
    return np.frombuffer(content, DESCRIPTOR, len(content) // DESCRIPTOR.itemsize)


def _name_of(descriptor: Any) -> str:
    return str(descriptor["name"].partition(b"\0")[0].decode(errors="replace"))
