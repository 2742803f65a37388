"""Writes a cloud in another frame, by whichever way loses nothing."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import Cloud, CloudArg, PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform, scale_of
from dualreg_cy.core.progress import tracking

from .atomic import refuse_overwriting
from .cloud_file import DEFAULT_OPTIONS, Chunk, CloudFile, ReadOptions
from .conversion.convert import Source, convert
from .conversion.ranges import SharedRanges, shared_ranges
from .crs.geokeys import beyond_wkt
from .crs.georeference import Georeference
from .directions import require_turnable
from .distortion import require_sound_matrix
from .field_names import NORMAL, names_for
from .fields import take_stock
from .las.copy import copy_las
from .las.reader import LasFile
from .limits import CHUNK_POINTS
from .ply.reader import PlyFile
from .ply.writer import copy_ply
from .reading import emit, open_cloud, require_e57, valid_chunks

OUTPUT_ENDINGS = (".laz", ".las", ".ply", ".e57")
COPC_MARK = ".copc"
MAX_UNIT_KEEPING_SCALE = 0.05  # the nearest two units, the yard and the metre, differ by 9 %


@dataclass(frozen=True)
class Placed:
    """A cloud, or one scan of its file, and the matrix to apply."""

    source: CloudArg
    scan: int | None
    transform: Floats
    number: int | None = None  # its point_source_id in a merge; by default its place in the list, from 1
    options: ReadOptions = DEFAULT_OPTIONS
    name: str | None = None  # for warnings; by default the file's bare name
    intensity: SharedRanges | None = None  # what `shared_intensity` found for its survey

    def open(self) -> CloudFile:
        if isinstance(self.source, str | os.PathLike):
            return open_cloud(self.source, self.options, self.name)
        cloud = self.source if isinstance(self.source, Cloud) else Cloud(self.source)
        file = _InMemory(cloud)
        file.name = self.name or file.name
        file.take_unit(self.options.unit)
        return file


class _InMemory(CloudFile):
    format = "array"

    def __init__(self, cloud: Cloud) -> None:
        super().__init__(Path(cloud.name or "the cloud"))
        self.count, self._cloud = len(cloud), cloud
        self.georeference = replace(Georeference.from_crs(cloud.crs), metres_per_unit=cloud.metres_per_unit)

    def sensors(self) -> list[Floats | None]:
        return [self._cloud.sensor]

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        points, normals = self._cloud.points, self._cloud.normals
        for start in range(0, len(points), CHUNK_POINTS):
            rows = slice(start, start + CHUNK_POINTS)
            yield Chunk(points[rows], {} if normals is None else dict(zip(NORMAL, normals[rows].T, strict=True)))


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
    source: CloudArg,
    output: PathArg,
    transform: ArrayLike | None = None,
    *,
    target: CloudArg | None = None,
    columns: str | Sequence[str] | None = None,
    unit: str | None = None,
    force: bool = False,
) -> Path:
    """Writes `source`, moved by `transform`, as LAS, LAZ, PLY or E57.

    Args:
        source: A path, a `Cloud` or an (N, 3) array. A file keeps its fields, and is not held in memory.
        output: Its ending picks the format.
        transform: 4×4, from the source's coordinates to the output's. By default nothing moves.
        target: The output carries this cloud's CRS, or none if it has none. Without it, the source's is kept.
        columns: The header row that a text cloud should have had, such as "id,y,x,z". It replaces the file's own.
        unit: "m", "cm", "mm", "ft" or "us-ft", for a cloud that does not say which.
        force: Applies a matrix that shears, stretches or mirrors, or that has too few digits for the coordinates.

    Returns:
        The output's path.

    Example:
        export("source.laz", "registered.laz", pair.transform, target="target.laz")
    """
    matrix = np.eye(4) if transform is None else as_transform(transform, "transform")
    options = ReadOptions.given(columns, unit)
    frame = None if target is None else Placed(target, None, np.eye(4), options=options).open()
    refuse_overwriting([output], [frame.path] if frame else [])
    placed = Placed(source, None, matrix, options=options)
    emit(write_cloud([placed], Path(output), frame.georeference if frame else None, merged=False, force=force))
    return Path(output)


def write_cloud(
    scans: Sequence[Placed], output: Path, georeference: Georeference | None, *, merged: bool, force: bool = False
) -> list[str]:
    """Writes one scan, or a merge of any number, and returns the warnings.

    A georeference of None keeps the first scan's. In a merge, scans are told apart by point_source_id, or are the
    scans of an E57.
    """
    if not scans or (len(scans) > 1 and not merged):
        raise ValueError(f"expected one scan, or a merge; got {len(scans)} scans")
    output, files = check_output(output), [placed.open() for placed in scans]
    refuse_overwriting([output], [file.path for file in files])
    frame = georeference or _own_frame(files[0], scans[0].transform)
    frame.require_undisputed(files[0].path if frame is files[0].georeference else "the target")
    # Any other merge finds the shared ranges in its first pass.
    shared = shared_intensity(scans) if merged and _is_e57(output) and not scans[0].intensity else None
    sources = []
    for place, (file, placed) in enumerate(zip(files, scans, strict=True), 1):
        file.is_forced, number = force, place if placed.number is None else placed.number
        require_sound_matrix(file, placed.scan, placed.transform, frame)
        sources.append(
            Source(file, placed.scan, placed.transform, number if merged else None, placed.intensity or shared)
        )
    file, transform, ending, notes = files[0], scans[0].transform, output.suffix.lower(), list[str]()
    if isinstance(file, LasFile) and ending in (".las", ".laz") and not merged:
        require_turnable(file, [extra.name for extra in file.extras], transform, splats_turn=False)
        copy_las(file, output, transform, frame, file.warn)
    elif isinstance(file, PlyFile) and ending == ".ply" and not merged:
        copy_ply(file, output, transform, frame)
    else:
        notes = _write_sources(sources, output, frame)
    warnings = dict.fromkeys(warning for file in files for warning in file.warnings)
    return [*warnings, *notes, *_output_warnings(output, frame)]


def shared_intensity(scans: Sequence[Placed]) -> SharedRanges | None:
    """The ranges for the scans whose format declares none, so that a raw intensity has one value in all their outputs.

    It reads each text, PLY and PCD file that has intensities, unless there is only one.
    """
    files = [file for placed in scans if _has_bare_intensity(file := placed.open())]
    if len(files) < 2:
        return None
    stocks = [take_stock(valid_chunks(file)).fields for file in files]
    return shared_ranges([fields[name] for fields in stocks for name in names_for(("intensity",), fields)])


def _has_bare_intensity(file: CloudFile) -> bool:
    if file.format == "E57" or file.declarations(0).intensity:
        return False
    return bool(names_for(("intensity",), next(file.chunks(), Chunk(np.empty((0, 3)))).fields))


def write_moved(
    source: CloudArg, output: PathArg, transform: Floats, georeference: Georeference | None, scan: int | None = None
) -> list[str]:
    return write_cloud([Placed(source, scan, transform)], Path(output), georeference, merged=False)


def write_merged(scans: list[Placed], output: PathArg, georeference: Georeference) -> list[str]:
    return write_cloud(scans, Path(output), georeference, merged=True)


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
    if abs(scale - 1) <= MAX_UNIT_KEEPING_SCALE or own.dispute:
        return own
    if own.wkt:
        file.warn(f"the matrix scales by {scale:.6g}, so the output is no longer in its CRS; give a target or --crs")
    return Georeference()


def _output_warnings(output: Path, georeference: Georeference) -> list[str]:
    if (kind := output.suffix[1:].upper()) in ("PLY", "E57"):
        lost = beyond_wkt(georeference)
        return [f"{output.name}: {kind} cannot hold the {lost}, which has no WKT form"] if lost else []
    if output_stem(output) != output.stem:
        return [
            f"{output.name}: it is not COPC, and PDAL refuses it under this name; leave {COPC_MARK} out of the name"
        ]
    return []
