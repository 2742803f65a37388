"""Opens a cloud of any format by its content, and reads it."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np

from dualreg_cy.core.cloud import Cloud, PathArg
from dualreg_cy.core.errors import InputError, warn_user
from dualreg_cy.core.options import ReadOptions
from dualreg_cy.core.progress import tracking
from dualreg_cy.core.scan_source import NO_READ_OPTIONS, ScanSource, split_name
from dualreg_cy.core.validation import checked_options, local_path

from .cloud_file import Chunk, CloudFile
from .field_names import NORMAL, names_for
from .in_memory import InMemory
from .las.layout import SIGNATURE
from .las.reader import LasFile
from .pcd import PcdFile
from .ply.reader import PlyFile
from .ptx import HEADER_WIDTHS, PtxFile
from .text.lines import SNIFF_BYTES, text_encoding
from .text.reader import TextFile
from .windows import is_storage_fault

CLOUD_ENDINGS = (".las", ".laz", ".ply", ".e57", ".pcd", ".pts", ".ptx", ".xyz", ".asc", ".csv", ".txt")
E57_SIGNATURE = b"ASTM-E57"
_OTHER_CONTENT = {b"PK\3\4": "a ZIP archive or a spreadsheet", b"\x1f\x8b": "a gzip archive", b"%PDF": "a PDF"}


@contextmanager
def named_errors(path: PathArg) -> Iterator[None]:
    """Makes InputErrors of what is wrong with a path itself. Other OSErrors may pass, and are left to be retried."""
    try:
        yield
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, FileExistsError, PermissionError) as error:
        if is_storage_fault(error):
            raise
        if isinstance(error, FileNotFoundError):
            cause = "no such file or folder" + (", and nothing matches it" if "*" in str(path) else "")
            raise InputError(f"{path}: {cause}") from error
        raise InputError(f"{path}: {(error.strerror or 'cannot be opened').lower()}") from error


def regular_file(path: PathArg) -> Path:
    path = local_path(path)
    if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on names that are too long)
        cause = "it is a folder" if os.path.isdir(path) else "not a regular file"  # noqa: PTH112
        raise InputError(f"{path}: {cause if os.path.exists(path) else 'no such file'}")  # noqa: PTH110
    return path


def open_cloud(path: PathArg, options: ReadOptions = NO_READ_OPTIONS, name: str | None = None) -> CloudFile:
    """`name` begins the warnings, and is by default the file's bare name."""
    path = regular_file(path)
    with named_errors(path):
        with path.open("rb") as stream:
            start = stream.read(SNIFF_BYTES)
        reader = _reader_for(path, start)
        file = TextFile(path, options) if reader is TextFile else reader(path)
    file.name = name or file.name
    file.take_unit(options.unit)
    return file


def open_scan(scan: ScanSource) -> CloudFile:
    if isinstance(scan.content, Path):
        return open_cloud(scan.content, scan.options, split_name(scan.name)[0] if scan.part is not None else scan.name)
    file = InMemory(scan.content)
    file.name = scan.name
    file.take_unit(scan.options.unit)
    return file


def require_e57(path: PathArg) -> None:
    try:
        import_module("pye57.libe57")
    except ImportError as error:
        raise InputError(
            f"{path}: E57 needs pye57, which has no wheel for some systems; build it with: pip install '.[e57]'"
        ) from error


def _reader_for(path: Path, start: bytes) -> type[CloudFile]:
    if not start:
        raise InputError(f"{path}: the file is empty")
    if start.startswith(SIGNATURE):
        return LasFile
    if start.startswith(E57_SIGNATURE):
        require_e57(path)
        from .e57.reader import E57File

        return E57File
    text = start.decode(text_encoding(start[:64]), errors="replace").lstrip("\ufeff \t\r\n")
    if re.match(r"ply\s", text, re.IGNORECASE):
        return PlyFile
    if re.match(r"(\s*#[^\r\n]*[\r\n])*\s*(VERSION\s[^\r\n]*\s+)?(FIELDS|COLUMNS)\s", text):
        return PcdFile
    if [len(line.split()) for line in text.splitlines() if line.strip()][: len(HEADER_WIDTHS)] == HEADER_WIDTHS:
        return PtxFile
    for signature, kind in _OTHER_CONTENT.items():
        if start.startswith(signature):
            raise InputError(f"{path}: it is {kind}, not a point cloud")
    # Rows that lost their header would read as text, with the pose or the column order silently gone.
    if path.suffix.lower() in (".pcd", ".ptx", ".ply"):
        raise InputError(f"{path}: it has no complete {path.suffix[1:].upper()} header")
    if "\0" in text:
        raise InputError(f"{path}: not a point cloud in a known format (LAS, LAZ, PLY, E57, PCD, PTS, PTX or text)")
    return TextFile


def valid_chunks(file: CloudFile, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
    """The rows that have a position, with progress. A file with none is refused.

    A read without fields is one for solving, in which withheld points take no part.
    """
    if with_fields:
        yield from _placed_rows(file, scan, True)
        return
    usable = False
    for chunk in _placed_rows(file, scan, False):
        for name in names_for(("withheld",), chunk.fields):
            if chunk.fields[name].ndim == 1 and (withheld := chunk.fields[name] == 1).any():
                fields = {name: values[~withheld] for name, values in chunk.fields.items()}
                chunk = Chunk(chunk.points.compress(~withheld, axis=0), fields, scan=chunk.scan)
        if len(chunk.points):
            usable = True
            yield chunk
    if not usable:
        file.warn("all of its points are marked as withheld, so the mark is ignored")
        yield from _placed_rows(file, scan, False)


def _placed_rows(file: CloudFile, scan: int | None, with_fields: bool) -> Iterator[Chunk]:
    rows = found = 0
    with named_errors(file.path), tracking(f"Reading {file.path.name}", file.count) as advance:
        for chunk in file.chunks(scan, with_fields):
            valid = chunk.valid()
            rows, found = rows + len(chunk.points), found + len(valid.points)
            advance(len(chunk.points))
            if len(valid.points):
                yield valid
    if not found:
        raise file.error("it holds no points" + (" with finite coordinates" if rows else ""))
    if rows > found:
        file.warn(f"{rows - found} of its {rows} rows have no finite position and are left out")


def read_cloud(path: PathArg, *, columns: str | Sequence[str] | None = None, unit: str | None = None) -> Cloud:
    """Every point that has a position, in the file's order. Scans of an E57 or PTX are posed and joined.

    Args:
        path: A LAS, LAZ, PLY, E57, PCD, PTS, PTX or text file. All of it is held in memory.
        columns: The header row that a text cloud should have had, such as "id,y,x,z". It replaces the file's own.
        unit: "m", "cm", "mm", "ft" or "us-ft", for a file that does not say which.

    Returns:
        A `Cloud` in the file's own coordinates and units.

    Example:
        points = read_cloud("scan.laz").points
    """
    file = open_cloud(path, checked_options(ReadOptions, {"columns": columns, "unit": unit}))
    file.georeference.require_undisputed(path)
    points, normals = [], []
    for chunk in valid_chunks(file):
        points.append(chunk.points)
        if names := names_for(NORMAL, (name for name, values in chunk.fields.items() if values.dtype != object)):
            normals.append(np.column_stack([chunk.fields[name] for name in names])[:, :3])
    sensors = file.sensors()
    warn_user(file.warnings)
    return Cloud(
        np.concatenate(points),
        np.concatenate(normals) if len(normals) == len(points) else None,
        file.georeference.crs,
        sensor=sensors[0] if len(sensors) == 1 else None,
        metres_per_unit=file.georeference.metres_per_unit,
        name=str(path),
    )
