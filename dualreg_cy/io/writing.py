"""Writes a cloud in another frame, by whichever way loses nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, scale_of
from dualreg_cy.core.progress import tracking
from dualreg_cy.core.scan_source import ScanSource

from .cloud_file import Chunk, CloudFile
from .conversion.convert import Source, convert
from .conversion.ranges import SharedRanges, shared_ranges
from .crs.geokeys import beyond_wkt
from .crs.georeference import Georeference
from .directions import require_turnable
from .distortion import require_sound_matrix
from .field_names import names_for
from .fields import take_stock
from .las.copy import copy_las
from .las.reader import LasFile
from .ply.reader import PlyFile
from .ply.writer import copy_ply
from .reading import open_scan, require_e57, valid_chunks

OUTPUT_ENDINGS = (".laz", ".las", ".ply", ".e57")
COPC_MARK = ".copc"
MAX_UNIT_KEEPING_SCALE = 0.05  # the nearest two units, the yard and the metre, differ by 9 %


@dataclass(frozen=True)
class Placed:
    """A scan, and the matrix to apply to it."""

    scan: ScanSource
    transform: Floats
    intensity: SharedRanges | None = None  # what `shared_intensity` found for its survey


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


def write_cloud(
    scans: Sequence[Placed], output: Path, georeference: Georeference | None, *, merged: bool, force: bool = False
) -> list[str]:
    """Writes one scan, or a merge of any number, and returns the warnings. Only delivery/ may name a user's file here.

    A georeference of None keeps the first scan's. In a merge, scans are told apart by point_source_id, or are the
    scans of an E57.
    """
    if not scans or (len(scans) > 1 and not merged):
        raise ValueError(f"expected one scan, or a merge; got {len(scans)} scans")
    output, files = check_output(output), [open_scan(placed.scan) for placed in scans]
    frame = georeference or _own_frame(files[0], scans[0].transform)
    frame.require_undisputed(files[0].path if frame is files[0].georeference else "the target")
    # Any other merge finds the shared ranges in its first pass.
    shared = (
        shared_intensity([placed.scan for placed in scans])
        if merged and _is_e57(output) and not scans[0].intensity
        else None
    )
    sources = []
    for number, (file, placed) in enumerate(zip(files, scans, strict=True), 1):
        file.is_forced = force
        require_sound_matrix(file, placed.scan.part, placed.transform, frame)
        sources.append(
            Source(file, placed.scan.part, placed.transform, number if merged else None, placed.intensity or shared)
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


def shared_intensity(scans: Sequence[ScanSource]) -> SharedRanges | None:
    """The ranges for the scans whose format declares none, so that a raw intensity has one value in all their outputs.

    It reads each text, PLY and PCD file that has intensities, unless there is only one.
    """
    files = [file for file in map(open_scan, scans) if _has_bare_intensity(file)]
    if len(files) < 2:
        return None
    stocks = [take_stock(valid_chunks(file)).fields for file in files]
    return shared_ranges([fields[name] for fields in stocks for name in names_for(("intensity",), fields)])


def _has_bare_intensity(file: CloudFile) -> bool:
    if file.format == "E57" or file.declarations(0).intensity:
        return False
    return bool(names_for(("intensity",), next(file.chunks(), Chunk(np.empty((0, 3)))).fields))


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
