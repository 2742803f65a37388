"""Any fields to LAS 1.4: into a standard field where they fit exactly, and else into an extra dimension."""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.atomic import replacing
from dualreg_cy.io.cloud_file import Chunk
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.field_names import COLOUR, NORMAL, by_role, unused_name
from dualreg_cy.io.fields import Contents, FieldRange

from .crs_records import write_georeference
from .extra_bytes import MAX_EXTRA_FIELDS, MAX_NAME_BYTES, ExtraField, describe
from .layout import Layout
from .writer import choose_grid, record_transform, write_las

FULL_SCALE = 0xFFFF
MAX_RAW_ELEMENTS = 255
_NORMAL_NAMES = dict(zip(NORMAL, ("NormalX", "NormalY", "NormalZ"), strict=True))


class _Plan:
    """Where each field goes."""

    def __init__(self, fields: dict[str, FieldRange], output: Path, warn: Callable[[str], None]) -> None:
        roles = by_role(name for name, found in fields.items() if not found.shape)
        coloured = all(channel in roles for channel in COLOUR)
        self.point_format = laspy.PointFormat(8 if coloured and "nir" in roles else 7 if coloured else 6)
        self.standard: dict[str, tuple[str, float, float]] = {}  # LAS field: source name, offset, gain
        exact = self._place_colour(fields, roles) if coloured else set()
        for dimension in list(self.point_format.dimensions)[3:]:
            if (name := roles.get(dimension.name)) is None or dimension.name in COLOUR:
                continue
            found = fields[name]
            if dimension.name == "gps_time" or found.fits(dimension.min, dimension.max):
                self.standard[dimension.name] = name, 0, 1
                exact.add(name)
            elif dimension.name == "intensity" and found.low <= found.high:
                low, high = (0, 1) if found.low >= 0 and found.high <= 1 else (found.low, found.high)
                self.standard["intensity"] = name, low, FULL_SCALE / ((high - low) or 1)
            elif dimension.name == "classification" and found.low >= 0 and found.high <= dimension.max:
                self.standard["classification"] = name, 0, 1
        self.extras: list[tuple[ExtraField, str, int | None]] = []  # with the source's name and column
        self.record_bytes = self.point_format.size
        renamed = {roles[role]: name for role, name in _NORMAL_NAMES.items() if role in roles}
        for name, found in fields.items():
            if name not in exact:
                self._place_extra(name, renamed.get(name, name), found, warn)
        if len(self.extras) > MAX_EXTRA_FIELDS:
            raise InputError(f"{output}: LAS holds {MAX_EXTRA_FIELDS} extra fields, not {len(self.extras)}; write PLY")

    def _place_colour(self, fields: dict[str, FieldRange], roles: dict[str, str]) -> set[str]:
        channels = [fields[roles[channel]] for channel in COLOUR]
        exact = all(channel.fits(0, FULL_SCALE) for channel in channels)
        high = max(channel.high for channel in channels)
        sixteen_bit = high > 255 or all(channel.dtype == np.uint16 for channel in channels)
        unit_range = high <= 1 and all(channel.dtype.kind == "f" for channel in channels)
        gain = 1 if sixteen_bit else FULL_SCALE if unit_range else FULL_SCALE // 255
        self.standard |= {channel: (roles[channel], 0, gain) for channel in COLOUR}
        return {roles[channel] for channel in COLOUR} if exact else set()

    def _place_extra(self, source: str, name: str, found: FieldRange, warn: Callable[[str], None]) -> None:
        elements = found.shape[0] if found.shape else 1
        raw = found.dtype == np.uint8 and 3 < elements <= MAX_RAW_ELEMENTS
        for column in [None] if raw or not found.shape else range(elements):
            wanted = name if column is None else f"{name}_{column}"
            if wanted.lower() in self.point_format.dimension_names:
                wanted = f"original_{wanted}"
            taken = [*self.point_format.dtype().names, *(field.name for field, _, _ in self.extras)]
            fitted = unused_name(wanted, taken, MAX_NAME_BYTES)
            if fitted != wanted:
                warn(f"the field {source!r} is written as {fitted!r}")
            field = ExtraField(fitted, self.record_bytes, found.dtype, elements if raw else 1)
            self.extras.append((field, source, column))
            self.record_bytes += field.dtype.itemsize * field.elements

    def records(self, chunk: Chunk, layout: Layout) -> NDArray[np.uint8]:
        count = len(chunk.points)
        standard = laspy.PackedPointRecord.zeros(count, self.point_format)
        standard["X"], standard["Y"], standard["Z"] = np.rint(
            (chunk.points - layout.header["offset"]) / layout.header["scale"]
        ).T
        standard["return_number"] = standard["number_of_returns"] = np.ones(count, np.uint8)
        for dimension, (name, offset, gain) in self.standard.items():
            if name in chunk.fields:
                standard[dimension] = self._fitted(chunk.fields[name], dimension, offset, gain)
        records = np.zeros((count, self.record_bytes), np.uint8)
        records[:, : self.point_format.size] = standard.array.view(np.uint8).reshape(count, -1)
        for field, name, column in self.extras:
            if name in chunk.fields:
                values = chunk.fields[name] if column is None else chunk.fields[name][:, column]
                field.stored(records)[:] = values.reshape(count, -1)
            elif field.dtype.kind == "f":
                field.stored(records)[:] = np.nan
        return records

    def _fitted(self, values: NDArray[Any], name: str, offset: float, gain: float) -> NDArray[Any]:
        if name == "gps_time":
            return values
        dimension = self.point_format.dimension_by_name(name)
        scaled = np.nan_to_num((values.astype(np.float64) - offset) * gain)
        return np.clip(np.rint(scaled), dimension.min, dimension.max).astype(dimension.dtype or np.uint8)


def convert_to_las(
    chunks: Iterable[Chunk],
    contents: Contents,
    output: Path,
    transform: Floats | None,
    georeference: Georeference,
    warn: Callable[[str], None],
    *,
    source_step: float | None = None,
    encoding_bits: int = 0,
) -> None:
    """Writes chunks that are already moved. `contents` is their stock, from a first pass."""
    plan = _Plan(contents.fields, output, warn)
    layout = Layout.new(plan.point_format.id, plan.record_bytes)
    today = datetime.now(UTC).timetuple()
    layout.header["software"], layout.header["day"], layout.header["year"] = b"dualreg", today.tm_yday, today.tm_year
    layout.header["encoding"] = encoding_bits
    if plan.extras:
        layout.vlrs.append(describe([field for field, _, _ in plan.extras]))
    write_georeference(layout, georeference, warn)
    choose_grid(layout, contents.low, contents.high, source_step, warn)
    if transform is not None:
        record_transform(layout, transform)

    def blocks() -> Iterator[NDArray[np.uint8]]:
        count = 0
        for chunk in chunks:
            count += len(chunk.points)
            yield plan.records(chunk, layout)
        if count != contents.count:
            raise InputError(f"{output}: not written, because its input changed while it was being read")

    with replacing(output) as stream:
        write_las(stream, layout, blocks(), compress=output.suffix.lower() == ".laz")
