"""LAS to LAS: the user's file with only positions and directions changed."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dualreg_cy._kernels.records import move_records
from dualreg_cy.core.geometry import Floats, move, translation, turn
from dualreg_cy.core.progress import tracking
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.directions import WAVEFORM_DIRECTION, turn_normals
from dualreg_cy.io.fields import bounds_of

from .crs_records import write_georeference
from .extra_bytes import ExtraField, lacks_vector, normal_fields, without_ranges
from .grid import choose_grid, keeps_grid
from .layout import COPC_USER, WAVEFORM_FORMATS, Layout
from .reader import LasFile
from .writer import record_transform, write_las


class _GridOverflowError(Exception):
    """A point fell outside the grid that the first chunk suggested."""


def copy_las(
    file: LasFile, output: Path, transform: Floats, georeference: Georeference, warn: Callable[[str], None]
) -> None:
    if not file.count:
        raise file.error("it holds no points")
    if file.waveform_file:
        shutil.copyfile(file.waveform_file, output.with_suffix(file.waveform_file.suffix))
    # Header bounds can be wrong by any amount. The first chunk nearly always suggests a grid with room for the rest,
    # which saves reading the file twice.
    blocks = file.records()
    first = next(blocks)
    try:
        bounds = bounds_of([move(file.points_of(first), transform)])
        _write(file, chain([first], blocks), output, transform, georeference, bounds, warn)
    except _GridOverflowError:
        bounds = bounds_of(move(file.points_of(records), transform) for records in file.records())
        _write(file, file.records(), output, transform, georeference, bounds, warn)


def _write(
    file: LasFile,
    blocks: Iterator[NDArray[np.uint8]],
    output: Path,
    transform: Floats,
    georeference: Georeference,
    bounds: tuple[Floats, Floats],
    warn: Callable[[str], None],
) -> None:
    turns = not np.array_equal(transform[:3, :3], np.eye(3))
    normals = normal_fields(file.extras) if turns else []
    layout = _carried_layout(file, normals, warn)
    if georeference != file.stored_georeference:
        write_georeference(layout, georeference, warn)
    choose_grid(layout, *bounds, file.steps, georeference, warn)
    if np.array_equal(transform, np.eye(4)) and keeps_grid(file.layout, layout):
        layout.header["scale"], layout.header["offset"] = file.layout.header["scale"], file.layout.header["offset"]
    record_transform(layout, transform)
    # Offsets cancel before the division by a small step magnifies their rounding.
    cells_from_cells = translation(-layout.header["offset"]) @ transform @ file.layout.file_from_cells
    cells_from_cells[:3] /= layout.header["scale"][:, None]

    def moved(advance: Callable[[int], None]) -> Iterator[NDArray[np.uint8]]:
        for records in blocks:
            if not move_records(records, cells_from_cells):
                raise _GridOverflowError
            if normals:
                _turn_normal_fields(records, normals, transform)
            if turns and layout.point_format in WAVEFORM_FORMATS:
                standard = file.standard_part(records).array
                turned = turn(np.column_stack([standard[name] for name in WAVEFORM_DIRECTION]), transform)
                for name, values in zip(WAVEFORM_DIRECTION, turned.T, strict=True):
                    standard[name] = values
            yield records
            advance(len(records))

    with output.open("w+b") as stream, tracking(f"Writing {output.name}", file.count) as advance:
        write_las(stream, layout, moved(advance), compress=output.suffix.lower() == ".laz")


def _carried_layout(file: LasFile, normals: list[ExtraField], warn: Callable[[str], None]) -> Layout:
    layout = replace(file.layout, header=file.layout.header.copy())
    if layout.find((COPC_USER, 1)):
        warn("a COPC index does not survive a move, so the output is plain LAS or LAZ")
    layout.remove(lambda record: record.is_about_storage)
    names = [field.name for field in normals]
    layout.vlrs = [without_ranges(record, names) for record in layout.vlrs]
    layout.evlrs = [without_ranges(record, names) for record in layout.evlrs]
    if layout.minor == 0:  # many programs cannot write LAS 1.0, and 1.2 has the same records
        layout.header["minor"], layout.header["encoding"] = 2, 0
    return layout


def _turn_normal_fields(records: NDArray[np.uint8], fields: list[ExtraField], transform: Floats) -> None:
    normals = np.column_stack([field.values(records) for field in fields]).astype(np.float64)
    present = np.isfinite(normals).all(axis=1) & ~lacks_vector(records, fields)
    turned = turn_normals(np.where(present[:, None], normals, 0), transform)
    for field, values in zip(fields, np.split(turned, len(fields), axis=1), strict=True):
        field.store(records, present, values)
