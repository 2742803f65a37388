"""Writes a cloud in another frame, by whichever way loses nothing."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import Cloud, CloudArg, PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform
from dualreg_cy.core.progress import tracking

from .atomic import refuse_overwriting
from .cloud_file import Chunk, CloudFile
from .conversion.convert import Source, convert
from .crs.geokeys import beyond_wkt
from .crs.georeference import Georeference
from .directions import warn_of_unturned
from .distortion import distortion_of, scale_of
from .field_names import NORMAL
from .las.copy import copy_las
from .las.reader import LasFile
from .limits import CHUNK_POINTS
from .ply.reader import PlyFile
from .ply.writer import copy_ply
from .reading import emit, open_cloud, require_e57

OUTPUT_ENDINGS = (".laz", ".las", ".ply", ".e57")
COPC_MARK = ".copc"
MAX_UNIT_KEEPING_SCALE = 0.05  # the nearest two units, the yard and the metre, differ by 9 %


@dataclass(frozen=True)
class Placed:
    """A file, or one scan of it, and the matrix to apply."""

    path: Path
    scan: int | None
    transform: Floats
    number: int | None = None  # its point_source_id in a merge; by default its place in the list, from 1


class _InMemory(CloudFile):
    format = "array"

    def __init__(self, cloud: Cloud) -> None:
        self.path, self.count, self.steps = Path(cloud.name or "the cloud"), len(cloud), None
        self.georeference, self.warnings, self.beyond_points = Georeference.from_crs(cloud.crs), [], []
        self.georeference = replace(self.georeference, metres_per_unit=cloud.metres_per_unit)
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
    if _is_e57(Path(output)):
        require_e57(output)
    return Path(output)


def _is_e57(output: Path) -> bool:
    return output.suffix.lower() == ".e57"


def output_stem(path: Path) -> str:
    """The stem to name a file's output by. An output is never COPC, and PDAL refuses a plain LAZ that is named so."""
    return Path(path.stem).stem if Path(path.stem).suffix.lower() == COPC_MARK else path.stem


def export(
    source: CloudArg, output: PathArg, transform: ArrayLike | None = None, *, target: CloudArg | None = None
) -> Path:
    """Writes `source`, moved by `transform`, as LAS, LAZ, PLY or E57.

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
    frame = georeference or _own_frame(file, transform)
    if distortion := distortion_of(transform, file.georeference, frame):
        file.warn(f"the matrix {distortion}, so it is not a rigid motion; it is applied as it is. Check its signs")
    to_ply, notes = output.suffix.lower() == ".ply", []
    if isinstance(file, LasFile) and not (to_ply or _is_e57(output)):
        warn_of_unturned([extra.name for extra in file.extras], transform, file.warn, splats_turn=False)
        copy_las(file, output, transform, frame, file.warn)
    elif isinstance(file, PlyFile) and to_ply:
        warn_of_unturned([prop.name for prop in file.vertex.properties], transform, file.warn)
        copy_ply(file, output, transform, frame, file.warn)
    else:
        notes = _write_sources([Source(file, scan, transform)], output, frame)
    return file.warnings + notes + _output_warnings(output, frame)


def write_merged(scans: list[Placed], output: PathArg, georeference: Georeference) -> list[str]:
    """One file of all the scans, as scans of an E57 or else told apart by point_source_id. Returns the warnings."""
    refuse_overwriting([check_output(output)], [placed.path for placed in scans])
    sources = [
        Source(
            open_cloud(placed.path), placed.scan, placed.transform, place if placed.number is None else placed.number
        )
        for place, placed in enumerate(scans, 1)
    ]
    notes = _write_sources(sources, Path(output), georeference)
    warnings = dict.fromkeys(warning for source in sources for warning in source.file.warnings)
    return [*warnings, *notes, *_output_warnings(Path(output), georeference)]


def _write_sources(sources: list[Source], output: Path, georeference: Georeference) -> list[str]:
    # A conversion reads each point twice, and only a whole file's header tells how many there are.
    counts = [source.file.count if source.scan is None else None for source in sources]
    passes = 1 if _is_e57(output) and all(source.file.format == "E57" for source in sources) else 2
    with tracking(f"Writing {output.name}", passes * sum(filter(None, counts)) if all(counts) else None):
        if _is_e57(output):
            from .e57.writer import write_e57  # only where pye57 is installed

            return write_e57(sources, output, georeference)
        convert(sources, output, georeference)
    return []


def _own_frame(file: CloudFile, transform: Floats) -> Georeference:
    """A matrix that scales has changed the unit, to one that only the caller knows."""
    own, scale = file.georeference, scale_of(transform)
    if abs(scale - 1) <= MAX_UNIT_KEEPING_SCALE:
        return own
    if own.wkt:
        file.warn(f"the matrix scales by {scale:.6g}, but the output keeps this CRS; give a target to change it")
        return own
    return replace(own, metres_per_unit=None, in_degrees=False)


def _output_warnings(output: Path, georeference: Georeference) -> list[str]:
    if (kind := output.suffix[1:].upper()) in ("PLY", "E57"):
        lost = beyond_wkt(georeference)
        return [f"{output}: {kind} cannot hold the {lost}, which has no WKT form"] if lost else []
    if output_stem(output) != output.stem:
        return [f"{output}: it is not COPC, and PDAL refuses it under this name; leave {COPC_MARK} out of the name"]
    return []
