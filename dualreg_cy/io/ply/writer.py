"""Writes PLY, with coordinates as doubles: a PLY's copy with all its elements, or any other cloud's fields."""

import io
import re
import shutil
import struct
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import plyfile

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import Chunk, Fields
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.directions import moved_chunks, require_turnable, turns
from dualreg_cy.io.field_names import AXES, NORMAL, by_role, names_for, unused_name
from dualreg_cy.io.fields import Contents, FieldRange
from dualreg_cy.io.text.lines import open_lines

from .comments import comments_for, is_frame_comment
from .reader import PlyFile

MAX_EXACT_DOUBLE = 2**53


def copy_ply(file: PlyFile, output: Path, transform: Floats, georeference: Georeference) -> None:
    """Keeps the encoding, so that faces and other elements are carried over untouched."""
    if not file.count:
        raise file.error("it holds no points")
    require_turnable(file, [prop.name for prop in file.vertex.properties], transform)
    for element in file.other_elements:
        names, moves = [prop.name for prop in element.properties], not np.array_equal(transform, np.eye(4))
        if (moves and names_for(AXES, names)) or (turns(transform) and names_for(NORMAL, names)):
            file.refuse_unless_forced(f"the positions or normals of {element.name!r} would not follow the matrix")
    normal = names_for(NORMAL, [prop.name for prop in file.vertex.properties if prop.name not in file.lists])
    properties = [
        plyfile.PlyProperty(prop.name, "f8")
        if prop.name in file.axes or (prop.name in normal and prop.val_dtype[0] != "f")
        else prop
        for prop in file.vertex.properties
    ]
    header = _copied_header(file, properties, comments_for(transform, georeference))
    with output.open("w+b") as stream:
        stream.write("\n".join([*header, ""]).encode())
        if file.is_text:
            with open_lines(file.path) as lines:
                stream.writelines(f"{line}\n".encode() for line in file.lines_before_vertices(lines))
                _write_vertices(stream, file, properties, moved_chunks(file.vertices(lines), transform))
                while block := lines.take():
                    stream.write("\n".join([*block, ""]).encode())
            return
        with file.path.open("rb") as source:
            before_bytes = file.seek_vertices(source) - file.body_at
            source.seek(file.body_at)
            stream.write(source.read(before_bytes))
            _write_vertices(stream, file, properties, moved_chunks(file.vertices(source), transform))
            shutil.copyfileobj(source, stream)


def _copied_header(file: PlyFile, properties: list[Any], comments: list[str]) -> list[str]:
    header, in_vertex, declared = [], False, iter(properties)
    for line in file.header:
        words = line.lower().split()
        if not words or is_frame_comment(line):
            continue
        if words[0] == "element":
            in_vertex = words[1] == "vertex"
        line = str(next(declared)) if in_vertex and words[0] == "property" else line
        header.append(line.encode("ascii", "backslashreplace").decode())  # PLY headers are ASCII
        if words[0] == "format":
            header += comments
    return header


def _write_vertices(stream: BinaryIO, file: PlyFile, properties: list[Any], chunks: Iterable[Chunk]) -> None:
    for chunk in chunks:
        columns = chunk.fields | dict(zip(file.axes, chunk.points.T, strict=True))
        if file.is_text:
            cells = [[_as_text(value) for value in columns[prop.name].tolist()] for prop in properties]
            stream.write("".join(" ".join(row) + "\n" for row in zip(*cells, strict=True)).encode())
        elif file.lists:
            for row in zip(*(columns[prop.name] for prop in properties), strict=True):
                stream.writelines(_packed(*pair, file.byte_order) for pair in zip(properties, row, strict=True))
        else:
            _write_rows(stream, columns, np.dtype([(prop.name, prop.dtype(file.byte_order)) for prop in properties]))


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join([str(len(value)), *map(_as_text, value)])
    return repr(value).removesuffix(".0")


def _packed(prop: Any, value: Any, byte_order: str) -> bytes:
    length = struct.pack(byte_order + np.dtype(prop.len_dtype).char, len(value)) if isinstance(value, list) else b""
    return length + np.array(value).astype(byte_order + prop.val_dtype).tobytes()


def _write_rows(stream: BinaryIO, columns: Fields, dtype: np.dtype[Any]) -> None:
    rows = np.zeros(len(next(iter(columns.values()))), dtype)
    for name, values in columns.items():
        rows[name] = values
    stream.write(rows.view(np.uint8).data)


def convert_to_ply(
    chunks: Iterable[Chunk], contents: Contents, output: Path, transform: Floats | None, georeference: Georeference
) -> None:
    """Writes chunks that are already moved. `contents` is their stock, from a first pass."""
    roles = by_role(contents.fields)
    conventional = {roles[role]: role for role in NORMAL if role in roles}
    declared: list[tuple[str, str]] = [(axis, "<f8") for axis in AXES]
    sources = []
    for name, found in contents.fields.items():
        base = conventional.get(name) or re.sub(r"[^!-9;-~]", "_", name)
        for suffix, kind, extract in _properties_for(found):
            declared.append((unused_name(base + suffix, [taken for taken, _ in declared]), kind))
            sources.append((declared[-1][0], name, extract))
    floats = [prop for prop, kind in declared if np.dtype(kind).kind == "f"]
    empty = io.BytesIO()
    comments = [comment.removeprefix("comment ") for comment in comments_for(transform, georeference)]
    element = plyfile.PlyElement.describe(np.empty(0, declared), "vertex")
    plyfile.PlyData([element], byte_order="<", comments=comments).write(empty)
    with output.open("w+b") as stream:
        stream.write(empty.getvalue().replace(b"\nelement vertex 0\n", b"\nelement vertex %d\n" % contents.count))
        for chunk in chunks:
            columns: dict[str, Any] = dict(zip(AXES, chunk.points.T, strict=True))
            columns |= {prop: extract(chunk.fields[name]) for prop, name, extract in sources if name in chunk.fields}
            columns |= {prop: np.nan for prop in floats if prop not in columns}  # another scan's field
            _write_rows(stream, columns, np.dtype(declared))


def _properties_for(found: FieldRange) -> list[tuple[str, str, Callable[[Any], Any]]]:
    """Suffix, type and extractor of each scalar property that a field needs. PLY has no arrays or 64-bit integers."""
    wide = found.dtype.kind != "f" and found.dtype.itemsize == 8
    kind = "<f8" if wide else found.dtype.str
    picks: list[tuple[str, Any]] = (
        [(f"_{i}", np.s_[:, i]) for i in range(found.shape[0])] if found.shape else [("", ...)]
    )
    if wide and not found.fits(1 - MAX_EXACT_DOUBLE, MAX_EXACT_DOUBLE - 1):
        halves = [("_high", f"<{found.dtype.kind}4", 32), ("_low", "<u4", 0)]
        return [
            (suffix + half, half_kind, lambda values, pick=pick, shift=shift: values[pick] >> shift)  # type: ignore[misc]
            for suffix, pick in picks
            for half, half_kind, shift in halves
        ]
    return [(suffix, kind, lambda values, pick=pick: values[pick]) for suffix, pick in picks]  # type: ignore[misc]
