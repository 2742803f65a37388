"""`export`, and the command `transform`: a cloud moved by a matrix, or only converted."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError, warn_user
from dualreg_cy.core.geometry import Floats, as_transform, move
from dualreg_cy.core.options import ReadOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.validation import local_path
from dualreg_cy.delivery.cloud import deliver_cloud
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.stated import require_targets_frame, stated_georeference
from dualreg_cy.io.matrix import read_matrix
from dualreg_cy.io.reading import open_scan, valid_chunks
from dualreg_cy.io.writing import Placed

from .keywords import taking
from .reported_poses import frame_of, frame_of_pair, read_survey_report, reported_poses


@taking(ReadOptions, "source output transform")
def export(
    source: Any,
    output: PathArg,
    transform: ArrayLike | None = None,
    target: Any = None,
    force: bool = False,
    crs: Any = None,
    *,
    options: ReadOptions,
) -> Path:
    """Writes `source`, moved by `transform`, as LAS, LAZ, PLY or E57.

    Args:
        source: A path, or a cloud in memory as `register` takes it. A file keeps its fields, and is not held in memory.
        output: Its ending picks the format.
        transform: 4×4, from the source's coordinates to the output's. By default nothing moves.
        target: The output carries this cloud's CRS, or none if it has none. Without it, the source's is kept.
        force: Apply a matrix that shears, stretches or mirrors, or that has too few digits for the coordinates.
        crs: The output's system, where no input declares it, such as EPSG:25832.

    Returns:
        The output's path.

    Example:
        export("source.laz", "registered.laz", pair.transform, target="target.laz")
    """
    matrix = np.eye(4) if transform is None else as_transform(transform, "transform")
    placed = Placed(ScanSource.of(source, "the cloud", options), matrix)
    model = None if target is None else ScanSource.of(target, "target", options)
    frame, inputs = open_scan(model).georeference if model else None, [model.path] if model and model.path else []
    frame = _output_frame(placed, transform is not None, frame, (model or placed.scan).label, crs, force)
    warn_user(deliver_cloud([placed], local_path(output), frame, force, inputs))
    return Path(output)


def transform_file(
    source: ScanSource,
    output: Path,
    matrix_file: Path | None,
    scan_name: str | None,
    target: Path | None,
    crs: str | None,
    force: bool,
) -> list[str]:
    """Moves a file by a matrix, or by the report of a pair or a survey, and returns the warnings."""
    frame = open_scan(ScanSource.of(target, "target", source.options)).georeference if target else None
    warnings: list[str] = []
    if report := matrix_file and read_survey_report(matrix_file):
        placed, warnings = reported_poses(report, matrix_file, source, scan_name, force)
        frame = frame or frame_of(report)
    elif scan_name:
        raise InputError("--scan names a scan in a survey's report, and --matrix gives none")
    else:
        placed = [Placed(source, read_matrix(matrix_file, force) if matrix_file else np.eye(4))]
        if matrix_file and not (frame or crs):
            frame = frame_of_pair(matrix_file)
    name = str(target or (matrix_file if report else source.label))
    frame = _output_frame(placed[0], bool(matrix_file), frame, name, crs, force)
    return warnings + deliver_cloud(placed, output, frame, force, filter(None, (matrix_file, target)))


def _output_frame(
    placed: Placed, is_moved: bool, target: Georeference | None, name: str, crs: Any, force: bool
) -> Georeference | None:
    """Returns the `target` frame with the stated CRS, or None to keep the cloud's. An error calls that frame `name`."""
    if not (target or crs):
        return None
    # A matrix leads out of the input's frame, so what the input declares says nothing of the output.
    own = Georeference() if is_moved else open_scan(placed.scan).georeference
    if crs:
        target = stated_georeference(target or own, name, crs, where=_moved_place(placed), force=force)
    if target and not (is_moved or force):
        require_targets_frame(own, target, placed.scan.label, _moved_place(placed))
    return target


def _moved_place(placed: Placed) -> Floats:
    """Returns a place in the cloud, in the output's coordinates."""
    first = next(valid_chunks(open_scan(placed.scan), placed.scan.part, False))
    return move(np.median(first.points, axis=0), placed.transform)
