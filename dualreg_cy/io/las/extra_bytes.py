"""Extra bytes: the fields that follow the standard ones in a LAS point record."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import Fields, Storage
from dualreg_cy.io.field_names import NORMAL, NORMAL_ARRAYS, names_for, unused_name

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
    description: bytes = b""

    @classmethod
    def from_storage(cls, name: str, at: int, storage: Storage, column: int) -> "ExtraField":
        """One element of a field that was stored so."""
        scale, offset = (np.array([values[column]]) if values else None for values in (storage.scale, storage.offset))
        wide = f"<{storage.dtype.kind}8"
        no_data = np.frombuffer(storage.no_data, wide)[column : column + 1] if storage.no_data else None
        return cls(name, at, storage.dtype, 1, scale, offset, no_data, storage.description)

    @property
    def storage(self) -> Storage:
        scale, offset = (() if values is None else tuple(values.tolist()) for values in (self.scale, self.offset))
        no_data = b"" if self.no_data is None else self.no_data.tobytes()
        return Storage(self.dtype, scale, offset, no_data, self.description)

    def stored(self, records: NDArray[np.uint8]) -> NDArray[Any]:
        """A live (N, elements) view."""
        return records[:, self.at : self.at + self.dtype.itemsize * self.elements].view(self.dtype)

    def values(self, records: NDArray[np.uint8]) -> NDArray[Any]:
        values = self.stored(records)
        values = values if self.scale is None else values * self.scale + self.offset
        return values[:, 0] if self.elements == 1 else values

    def store(self, records: NDArray[np.uint8], rows: NDArray[np.bool_] | slice, values: NDArray[Any]) -> None:
        """NaN is stored as the no-data value."""
        values = values.reshape(len(values), self.elements)
        if self.scale is not None and self.offset is not None:
            values = (values - self.offset) / self.scale
        missing = np.isnan(values) if self.no_data is not None else None
        if self.dtype.kind != "f" and values.dtype.kind == "f":
            limits = np.iinfo(self.dtype)
            values = np.clip(np.rint(np.nan_to_num(values)), limits.min, limits.max).astype(self.dtype)
        if missing is not None and self.no_data is not None:
            values = np.where(missing, self.no_data.astype(self.dtype), values)
        self.stored(records)[rows] = values[rows]


def normal_fields(extras: list[ExtraField]) -> list[ExtraField]:
    singles = {field.name: field for field in extras if field.elements == 1}
    triples = [field for field in extras if field.elements == 3 and field.name.lower() in NORMAL_ARRAYS]
    return [singles[name] for name in names_for(NORMAL, singles)] or triples[:1]


def lacks_vector(records: NDArray[np.uint8], fields: list[ExtraField]) -> NDArray[np.bool_]:
    """One part of a vector may equal the no-data value by chance, so all must."""
    if any(field.no_data is None for field in fields):
        return np.zeros(len(records), bool)
    return np.asarray(np.column_stack([field.stored(records) == field.no_data for field in fields]).all(axis=1))


def extra_values(records: NDArray[np.uint8], extras: list[ExtraField]) -> Fields:
    """Each field's scaled values, with NaN for no data."""
    fields, normals = {}, normal_fields(extras)
    for field in extras:
        values = field.values(records)
        # Floats cannot hold every 64-bit integer, so those keep their no-data value.
        if field.no_data is not None and (values.dtype.kind == "f" or values.dtype.itemsize < 8):
            is_normal = any(field is normal for normal in normals)
            missing = lacks_vector(records, normals)[:, None] if is_normal else field.stored(records) == field.no_data
            values = np.where(missing[:, 0] if values.ndim == 1 else missing, np.nan, values)
        fields[field.name] = values
    return fields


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
        field = replace(field, description=descriptor["description"].partition(b"\0")[0])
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
        descriptor["name"], descriptor["description"] = field.name.encode(), field.description
        if field.elements == 1:
            descriptor["type"] = TYPES.index(field.dtype) + 1
        else:
            descriptor["options"] = field.elements
        if field.scale is not None and field.offset is not None:
            descriptor["options"] |= SCALE_BIT | OFFSET_BIT
            descriptor["scale"][0], descriptor["offset"][0] = field.scale[0], field.offset[0]
        if field.no_data is not None:
            descriptor["options"] |= NO_DATA_BIT
            descriptor["no_data"] = field.no_data.tobytes().ljust(DESCRIPTOR["no_data"].itemsize, b"\0")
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
