"""Reads PCL's PCD in its three encodings."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lzf
import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats

from .cloud_file import Chunk, CloudFile, Fields
from .field_names import AXES, COLOUR, names_for, unused_name
from .limits import MAX_FIELDS, rows_per_chunk
from .text.header import ascii_columns, header_lines
from .text.lines import open_lines

MAX_LZF_RATIO = 100  # three bytes expand to at most 264
PADDING = "_"
PACKED_COLOURS = ("rgb", "rgba")


class PcdFile(CloudFile):
    count: int

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        lines, self._body_at, self._lines_before = header_lines(path, "DATA")
        header = {words[0].upper(): words[1:] for line in lines if (words := line.split())}
        self._encoding = " ".join(header.get("DATA", lines[-1:])).lower()
        self.format = f"PCD, {self._encoding}"
        if self._encoding not in ("ascii", "binary", "binary_compressed"):
            raise self.error(f"unknown PCD encoding {self._encoding!r}")
        try:
            self._dtype = self._row_type(header)
            grid = int(header.get("WIDTH", ["0"])[0]) * int(header.get("HEIGHT", ["1"])[0])
            self.count = int(header["POINTS"][0]) if "POINTS" in header else grid
            viewpoint = np.array(header.get("VIEWPOINT", [0, 0, 0])[:3], float).reshape(3)
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise self.error(f"its PCD header is incomplete or damaged ({error})") from error
        if self.count < 0:
            raise self.error(f"its header counts {self.count} points")
        self._sensor = viewpoint if viewpoint.any() and np.isfinite(viewpoint).all() else None
        self._names = list(self._dtype.names or ())
        self._axes = names_for(AXES, (name for name in self._names if not self._dtype[name].shape))
        if not self._axes:
            raise self.error(f"it has no x, y and z fields (only {', '.join(self._names)[:200]})")
        room = (self.size_bytes - self._body_at) // self._dtype.itemsize
        if self._encoding == "binary" and room < self.count:
            raise self.truncated(self.count, room)

    @staticmethod
    def _row_type(header: dict[str, list[str]]) -> np.dtype[Any]:
        given = header.get("FIELDS") or header["COLUMNS"]
        counts = [int(count) for count in header.get("COUNT", ["1"] * len(given))]
        if sum(counts) > MAX_FIELDS or min(counts) < 1:
            raise ValueError(f"a point must have 1 to {MAX_FIELDS} values")
        fields: list[Any] = []
        for name, kind, size, count in zip(given, header["TYPE"], header["SIZE"], counts, strict=True):
            if kind.upper() + size not in ("F4", "F8", "I1", "I2", "I4", "I8", "U1", "U2", "U4", "U8"):
                raise ValueError(f"unknown type {kind}{size}")
            name = unused_name(name, [field[0] for field in fields])
            fields.append((name, f"<{kind.lower()}{size}", (count,) if count > 1 else ()))
        return np.dtype(fields)

    def sensors(self) -> list[Floats | None]:
        return [self._sensor]

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        for columns in self._columns():
            for name in list(columns):
                if name.rstrip("_0123456789") == "" and name.startswith(PADDING):
                    del columns[name]
                elif name.lower() in PACKED_COLOURS and self._dtype[name].itemsize == 4 and columns[name].ndim == 1:
                    columns |= _unpack_colour(columns.pop(name), with_alpha=name.lower() == "rgba")
            yield self._split_off_points(columns, self._axes)

    def _columns(self) -> Iterator[Fields]:
        if self._encoding == "ascii":
            with open_lines(self.path) as lines:
                lines.take(self._lines_before)
                yield from ascii_columns(self, lines, self._dtype, self.count)
                if lines.next_filled():
                    raise lines.error(f"the header promises {self.count} points, but more rows follow")
            return
        with self.path.open("rb") as stream:
            stream.seek(self._body_at)
            if self._encoding == "binary":
                for rows in self._binary_rows(stream, self._dtype, self.count):
                    yield {name: rows[name] for name in self._names}
            elif self.count:
                yield from self._field_by_field(stream.read())

    def _field_by_field(self, body: bytes) -> Iterator[Fields]:
        """One LZF block holds the whole cloud, so this encoding cannot be read in chunks."""
        packed, unpacked = struct.unpack("<II", body[:8].ljust(8, b"\0"))
        unpadded = [name for name in self._names if name.rstrip("_0123456789")]
        names = self._names if unpacked == self.count * self._dtype.itemsize else unpadded
        row_bytes = sum(self._dtype[name].itemsize for name in names)
        if not 0 < packed <= len(body) - 8 or not self.count * row_bytes == unpacked <= packed * MAX_LZF_RATIO:
            found = min(unpacked // row_bytes, self.count) * max(0, len(body) - 8) // max(packed, len(body), 1)
            raise self.error(f"the file is truncated or damaged: {self.count} points promised, about {found} found")
        try:
            data = lzf.decompress(body[8 : 8 + packed], unpacked)
        except ValueError:
            data = None
        if data is None or len(data) != unpacked:
            raise self.error("its compressed points are damaged")
        columns, at = {}, 0
        for name in names:
            columns[name] = np.frombuffer(data, self._dtype[name], self.count, at)
            at += columns[name].nbytes
        for start in range(0, self.count, step := rows_per_chunk(row_bytes)):
            yield {name: values[start : start + step] for name, values in columns.items()}


def _unpack_colour(packed: NDArray[Any], with_alpha: bool) -> Fields:
    if packed.dtype == np.float64:  # text holds the four bytes as an integer, or as the float that they spell
        with np.errstate(invalid="ignore", over="ignore"):
            whole = (packed >= 1) & (packed < 2**32) & (packed % 1 == 0)
            packed = np.where(whole, packed.astype("<u4"), packed.astype("<f4").view("<u4"))
    blue, green, red, alpha = np.ascontiguousarray(packed).view(np.uint8).reshape(-1, 4).T
    return dict(zip(COLOUR, (red, green, blue), strict=True)) | ({"alpha": alpha} if with_alpha else {})
