"""Reads PLY in its three encodings. plyfile parses the header, once it is tidied, and rows that hold lists."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import plyfile

from dualreg_cy.io.cloud_file import Chunk, CloudFile, Fields
from dualreg_cy.io.field_names import AXES, names_for
from dualreg_cy.io.limits import MAX_FIELDS, rows_per_chunk
from dualreg_cy.io.text.header import ascii_columns, header_lines
from dualreg_cy.io.text.lines import Lines, open_lines

from .comments import read_frame

_TYPE_ALIASES = {"bool": "uchar"}


class PlyFile(CloudFile):
    count: int

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.header, self.body_at, self.header_line_count = header_lines(path, "end_header")
        self._counts: list[int] = []
        self._declared = self._parse_header()
        self.is_text, self.byte_order = self._declared.text, "<" if self._declared.text else self._declared.byte_order
        self.format = "PLY, " + ("text" if self.is_text else "binary")
        elements = self._declared.elements
        names = [element.name.lower() for element in elements]
        if "vertex" not in names:
            raise self.error("it has no vertex element")
        self._place = names.index("vertex")
        self.vertex, self.count = elements[self._place], self._counts[self._place]
        self.lists = [prop.name for prop in self.vertex.properties if isinstance(prop, plyfile.PlyListProperty)]
        self.axes = names_for(AXES, (prop.name for prop in self.vertex.properties if prop.name not in self.lists))
        if not self.axes:
            found = ", ".join(prop.name for prop in self.vertex.properties)[:200]
            raise self.error(f"its vertices lack an x, y or z property (they have {found or 'none'})")
        self.other_elements = [e for e, n in zip(elements, self._counts, strict=True) if n and e is not self.vertex]
        self.beyond_points = [f"the element {element.name!r}" for element in self.other_elements]
        self.georeference = read_frame(self.header, self.warn)
        if not self.is_text:
            with path.open("rb") as stream:
                room = self.size_bytes - self.seek_vertices(stream)
            if not self.lists and (found_rows := room // self._row_type(self.vertex).itemsize) < self.count:
                raise self.truncated(self.count, found_rows)

    def _parse_header(self) -> plyfile.PlyData:
        """With every count set to 0, plyfile reads the declarations and no body."""
        tidy = ["ply"]
        for number, line in enumerate(self.header, 1):
            words = line.encode("ascii", "backslashreplace").decode().split()
            keyword = words[0].lower() if words else ""
            if keyword == "element":
                if len(words) != 3 or not words[2].isdecimal() or len(words[2]) > 20:
                    raise self.error(f"line {number}: expected 'element NAME COUNT', found {line[:60]!r}")
                self._counts.append(int(words[2]))
                tidy.append(f"element {words[1]} 0")
            elif keyword == "format":
                tidy.append(" ".join(["format", *words[1:2], "1.0"]).lower())
            elif keyword == "property":
                types = [_TYPE_ALIASES.get(word.lower(), word.lower()) for word in words[1:-1]]
                tidy.append(" ".join([keyword, *types, words[-1]]))
        if len(tidy) > MAX_FIELDS:
            raise self.error(f"it declares more than the limit of {MAX_FIELDS} properties")
        try:
            return plyfile.PlyData.read(io.BytesIO("\n".join([*tidy, "end_header\n"]).encode()), mmap=False)
        except (plyfile.PlyParseError, ValueError, KeyError) as error:
            raise self.error(f"its PLY header is damaged ({getattr(error, 'message', error)})") from error

    def _row_type(self, element: plyfile.PlyElement) -> np.dtype[Any]:
        return np.dtype(element.dtype(self.byte_order))

    def seek_vertices(self, stream: BinaryIO) -> int:
        """Moves a binary file's stream past the elements before the vertices."""
        stream.seek(self.body_at)
        for element, count in zip(self._declared.elements[: self._place], self._counts, strict=False):
            row = self._row_type(element)
            if stream.tell() + count * (len(element.properties) if row.hasobject else row.itemsize) > self.size_bytes:
                raise self.truncated(self.count, 0)
            if row.hasobject:
                for _ in range(count):
                    self._binary_list_row(stream, element, 0)
            else:
                stream.seek(count * row.itemsize, 1)
        return stream.tell()

    def lines_before_vertices(self, lines: Lines) -> Iterator[str]:
        """Takes a text file's header, and yields the rows of the elements before the vertices."""
        lines.take(self.header_line_count)
        for _ in range(sum(self._counts[: self._place])):
            if (line := lines.next_filled()) is None:
                raise self.truncated(self.count, 0)
            yield line

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        if self.is_text:
            with open_lines(self.path) as lines:
                for _ in self.lines_before_vertices(lines):
                    pass
                yield from self.vertices(lines)
                if not self.other_elements and lines.next_filled():
                    raise lines.error(f"the header promises {self.count} points, but more rows follow")
        else:
            with self.path.open("rb") as stream:
                self.seek_vertices(stream)
                yield from self.vertices(stream)

    def vertices(self, source: Lines | BinaryIO) -> Iterator[Chunk]:
        """From a cursor at the first vertex, which is left after the last."""
        row = self._row_type(self.vertex)
        if self.lists:
            blocks = self._list_columns(source)
        elif isinstance(source, Lines):
            blocks = ascii_columns(self, source, row, self.count)
        else:
            blocks = (
                {name: rows[name] for name in row.names or ()} for rows in self._binary_rows(source, row, self.count)
            )
        return (self._split_off_points(columns, self.axes) for columns in blocks)

    def _list_columns(self, source: Lines | BinaryIO) -> Iterator[Fields]:
        step = rows_per_chunk(1024)
        for start in range(0, self.count, step):
            rows = [
                self._text_list_row(source, done)
                if isinstance(source, Lines)
                else self._binary_list_row(source, self.vertex, done)
                for done in range(start, min(self.count, start + step))
            ]
            yield {
                prop.name: np.fromiter((row[i] for row in rows), object if prop.name in self.lists else np.float64)
                for i, prop in enumerate(self.vertex.properties)
            }

    def _text_list_row(self, lines: Lines, done: int) -> list[Any]:
        if (line := lines.next_filled()) is None:
            raise self.truncated(self.count, done)
        values: list[Any] = []
        try:
            numbers = iter([float(cell) for cell in line.split()])
            for prop in self.vertex.properties:
                first = next(numbers)
                values.append([next(numbers) for _ in range(int(first))] if prop.name in self.lists else first)
        except (ValueError, OverflowError, StopIteration):
            raise lines.error(f"the row does not match the header: {line[:60]!r}") from None
        return values

    def _binary_list_row(self, stream: BinaryIO, element: plyfile.PlyElement, done: int) -> list[Any]:
        def take(kind: str, count: float = 1) -> tuple[Any, ...]:
            dtype = np.dtype(kind)
            if not 0 <= count * dtype.itemsize <= self.size_bytes - stream.tell():
                raise self.truncated(self.count, done)
            return struct.unpack(f"{self.byte_order}{int(count)}{dtype.char}", stream.read(int(count) * dtype.itemsize))

        return [
            list(take(prop.val_dtype, take(prop.len_dtype)[0]))
            if isinstance(prop, plyfile.PlyListProperty)
            else take(prop.val_dtype)[0]
            for prop in element.properties
        ]
