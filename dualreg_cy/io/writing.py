"""Writes a cloud in another frame, by whichever way loses nothing."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import Cloud, CloudArg, PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform

from .atomic import refuse_overwriting
from .cloud_file import Chunk, CloudFile
from .crs.georeference import Georeference
from .field_names import AXES, NORMAL, by_role
from .fields import moved_chunks, take_stock
from .las.convert import convert_to_las
from .las.copy import copy_las
from .las.reader import LasFile
from .limits import CHUNK_POINTS
from .ply.reader import PlyFile
from .ply.writer import convert_to_ply, copy_ply
from .reading import emit, open_cloud, valid_chunks

OUTPUT_ENDINGS = (".laz", ".las", ".ply")
GPS_TIME_TYPE_BIT = 1


@dataclass(frozen=True)
class Placed:
    """A file, or one scan of it, and the matrix to apply."""

    path: Path
    scan: int | None
    transform: Floats


class _InMemory(CloudFile):
    format = "array"

    def __init__(self, cloud: Cloud) -> None:
        self.path, self.count, self.step = Path(cloud.name or "the cloud"), len(cloud), None
        self.georeference, self.warnings, self.beyond_points = Georeference.from_crs(cloud.crs), [], []
        self._cloud = cloud

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        points, normals = self._cloud.points, self._cloud.normals
        for start in range(0, len(points), CHUNK_POINTS):
            rows = slice(start, start + CHUNK_POINTS)
            yield Chunk(points[rows], {} if normals is None else dict(zip(NORMAL, normals[rows].T, strict=True)))


def _opened(cloud: CloudArg) -> CloudFile:
    if isinstance(cloud, str | os.PathLike):
        return open_cloud(cloud)
    return _InMemory(cloud if isinstance(cloud, Cloud) else Cloud(cloud))


def check_output(output: PathArg) -> Path:
    if Path(output).suffix.lower() not in OUTPUT_ENDINGS:
        raise InputError(f"{output}: the ending picks the format, and must be one of {', '.join(OUTPUT_ENDINGS)}")
    return Path(output)


def export(
    source: CloudArg, output: PathArg, transform: ArrayLike | None = None, *, target: CloudArg | None = None
) -> Path:
    """Writes `source`, moved by `transform`, as LAS, LAZ or PLY.

    Args:
        source: A path, a `Cloud` or an (N, 3) array. A file keeps its fields, and is not held in memory.
        output: Its ending picks the format.
        transform: 4×4, from the source's coordinates to the output's. By default nothing moves.
        target: The output carries this cloud's CRS, or none if it has none. Without it, the source's is kept.

    Returns:
        The output's path.

    Example:
        export("source.laz", "registered.laz", pair.transform, target="target.laz")
    """
    matrix = np.eye(4) if transform is None else as_transform(transform, "transform")
    frame = None if target is None else _opened(target)
    refuse_overwriting([output], [frame.path] if frame else [])
    emit(write_moved(source, output, matrix, frame.georeference if frame else None))
    return Path(output)


def write_moved(
    source: CloudArg, output: PathArg, transform: Floats, georeference: Georeference | None, scan: int | None = None
) -> list[str]:
    """Returns the warnings. A georeference of None keeps the source's."""
    output, file = check_output(output), _opened(source)
    refuse_overwriting([output], [file.path])
    to_ply = output.suffix.lower() == ".ply"
    if isinstance(file, LasFile) and not to_ply:
        copy_las(file, output, transform, georeference, file.warn)
    elif isinstance(file, PlyFile) and to_ply:
        copy_ply(file, output, transform, georeference or file.georeference, file.warn)
    else:
        frame = georeference or file.georeference
        _convert(lambda: moved_chunks(valid_chunks(file, scan), transform), [file], output, transform, frame)
    return file.warnings


def write_merged(scans: list[Placed], output: PathArg, georeference: Georeference) -> list[str]:
    """One file of all the scans, in which point_source_id counts them from 1. Returns the warnings."""
    refuse_overwriting([check_output(output)], [placed.path for placed in scans])
    files = [open_cloud(placed.path) for placed in scans]

    def chunks() -> Iterator[Chunk]:
        for number, (placed, file) in enumerate(zip(scans, files, strict=True), 1):
            for chunk in moved_chunks(valid_chunks(file, placed.scan), placed.transform):
                yield _for_merging(chunk, number, isinstance(file, LasFile))

    _convert(chunks, files, Path(output), None, georeference)
    return [warning for file in files for warning in file.warnings]


def _for_merging(chunk: Chunk, number: int, is_las: bool) -> Chunk:
    """Gives fields of one meaning one name, and one depth of colour."""
    roles = {name: role for role, name in by_role(chunk.fields).items() if role not in (*AXES, "degrees")}
    fields = {roles.get(name, name): values for name, values in chunk.fields.items()}
    if (original := fields.pop("point_source_id", None)) is not None and original.any():
        fields["original_point_source_id"] = original
    for channel in ("red", "green", "blue"):
        if channel in fields and not is_las and fields[channel].dtype == np.uint8:
            fields[channel] = fields[channel] * np.uint16(257)
    return Chunk(chunk.points, fields | {"point_source_id": np.full(len(chunk.points), number, np.uint16)})


def _convert(
    chunks: Callable[[], Iterator[Chunk]],
    files: list[CloudFile],
    output: Path,
    transform: Floats | None,
    georeference: Georeference,
) -> None:
    contents = take_stock(chunks())
    if not np.isfinite(contents.high - contents.low).all():
        raise files[0].error("its coordinates are too large to be moved")
    for file in files:
        lists = [f"the list {name!r}" for name in getattr(file, "lists", [])]
        if lost := dict.fromkeys(file.beyond_points + lists):
            file.warn(f"{output.name} cannot hold {', '.join(lost)}; keep the original")
    if output.suffix.lower() == ".ply":
        convert_to_ply(chunks(), contents, output, transform, georeference)
        return
    time_types = {
        int(file.layout.header["encoding"]) & GPS_TIME_TYPE_BIT for file in files if isinstance(file, LasFile)
    }
    if len(time_types) > 1:
        files[0].warn(f"the scans in {output.name} count GPS time in different ways; the values are kept as they are")
    convert_to_las(
        chunks(),
        contents,
        output,
        transform,
        georeference,
        files[0].warn,
        source_step=min((file.step for file in files if file.step), default=None),
        encoding_bits=max(time_types, default=0),
    )
