"""Writes LAS 1.4 from fields that already have LAS's meanings. One with a standard name goes in that place."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import laspy
import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import Chunk
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.field_names import unused_name
from dualreg_cy.io.fields import Contents, FieldRange

from .crs_records import write_georeference
from .extra_bytes import MAX_EXTRA_FIELDS, MAX_NAME_BYTES, ExtraField, describe
from .grid import choose_grid
from .layout import STANDARD_TIME_BIT, Layout
from .writer import record_transform, write_las

MAX_RAW_ELEMENTS = 255


class _Plan:
    """Where each field goes."""

    def __init__(self, fields: dict[str, FieldRange], output: Path, warn: Callable[[str], None]) -> None:
        scalars = {name for name, found in fields.items() if not found.shape}
        self.point_format = laspy.PointFormat(8 if "nir" in scalars else 7 if "red" in scalars else 6)
        self.standard = [name for name in list(self.point_format.dimension_names)[3:] if name in scalars]
        self.extras: list[tuple[ExtraField, str, int | None]] = []  # with the source's name and column
        self.record_bytes = self.point_format.size
        for name, found in fields.items():
            if name not in self.standard:
                self._place_extra(name, found, warn)
        if len(self.extras) > MAX_EXTRA_FIELDS:
            raise InputError(f"{output}: LAS holds {MAX_EXTRA_FIELDS} extra fields, not {len(self.extras)}; write PLY")

    def _place_extra(self, name: str, found: FieldRange, warn: Callable[[str], None]) -> None:
        elements = found.shape[0] if found.shape else 1
        raw = found.dtype == np.uint8 and 3 < elements <= MAX_RAW_ELEMENTS
        for column in [None] if raw or not found.shape else range(elements):
            wanted = name if column is None else f"{name}_{column}"
            taken = [*self.point_format.dtype().names, *(field.name for field, _, _ in self.extras)]
            fitted = unused_name(wanted, taken, MAX_NAME_BYTES)
            if fitted != wanted:
                warn(f"the field {name!r} is written as {fitted!r}")
            if found.storage and not raw:
                field = ExtraField.from_storage(fitted, self.record_bytes, found.storage, column or 0)
            else:
                field = ExtraField(fitted, self.record_bytes, found.dtype, elements if raw else 1)
            self.extras.append((field, name, column))
            self.record_bytes += field.dtype.itemsize * field.elements

    def records(self, chunk: Chunk, layout: Layout) -> NDArray[np.uint8]:
        count = len(chunk.points)
        standard = laspy.PackedPointRecord.zeros(count, self.point_format)
        standard["X"], standard["Y"], standard["Z"] = np.rint(
            (chunk.points - layout.header["offset"]) / layout.header["scale"]
        ).T
        standard["return_number"] = standard["number_of_returns"] = np.ones(count, np.uint8)
        for name in self.standard:
            if name in chunk.fields:
                standard[name] = chunk.fields[name].astype(self.point_format.dimension_by_name(name).dtype or np.uint8)
        records = np.zeros((count, self.record_bytes), np.uint8)
        records[:, : self.point_format.size] = standard.array.view(np.uint8).reshape(count, -1)
        for field, name, column in self.extras:
            if name in chunk.fields:
                field.store(
                    records, slice(None), chunk.fields[name] if column is None else chunk.fields[name][:, column]
                )
            elif field.no_data is not None or field.dtype.kind == "f":
                field.stored(records)[:] = np.nan if field.no_data is None else field.no_data
        return records


def convert_to_las(
    chunks: Iterable[Chunk],
    contents: Contents,
    output: Path,
    transform: Floats | None,
    georeference: Georeference,
    warn: Callable[[str], None],
    *,
    source_steps: Floats | None,
    standard_gps_time: bool,
) -> None:
    """Writes chunks that are already moved. `contents` is their stock, from a first pass. A merge has no transform."""
    plan = _Plan(contents.fields, output, warn)
    layout = Layout.new(plan.point_format.id, plan.record_bytes)
    today = datetime.now(UTC).timetuple()
    layout.header["software"], layout.header["day"], layout.header["year"] = b"dualreg", today.tm_yday, today.tm_year
    layout.header["system"] = b"MERGE" if transform is None else b"TRANSFORMATION"  # the standard's own words
    layout.header["encoding"] = STANDARD_TIME_BIT if standard_gps_time else 0
    if plan.extras:
        layout.vlrs.append(describe([field for field, _, _ in plan.extras]))
    write_georeference(layout, georeference, warn)
    choose_grid(layout, contents.low, contents.high, source_steps, georeference, warn)
    if transform is not None:
        record_transform(layout, transform)

    def blocks() -> Iterator[NDArray[np.uint8]]:
        count = 0
        for chunk in chunks:
            count += len(chunk.points)
            yield plan.records(chunk, layout)
        if count != contents.count:
            raise InputError(f"{output}: not written, because its input changed while it was being read")

    with output.open("w+b") as stream:
        write_las(stream, layout, blocks(), compress=output.suffix.lower() == ".laz")
