"""Writes scans of other formats as E57: a pass to see what each holds, and a pass to write."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
from pye57 import libe57

from dualreg_cy.core.geometry import Floats, move, scale_of, translation
from dualreg_cy.io.cloud_file import Chunk, Fields
from dualreg_cy.io.conversion.columns import ScanFields, copied
from dualreg_cy.io.conversion.convert import Source
from dualreg_cy.io.conversion.for_e57 import CELL, NORMALS_ADDRESS, NORMALS_PREFIX, e57_scan
from dualreg_cy.io.directions import moved_chunks, require_turnable
from dualreg_cy.io.distortion import split_off_pose
from dualreg_cy.io.fields import Contents, FieldRange
from dualreg_cy.io.las.grid import grid_step
from dualreg_cy.io.reading import valid_chunks

from .carrying import exact_kind, namespaces
from .tree import (
    CARTESIAN,
    CONSTANTS,
    INDEXES,
    INTENSITY_SHIFT,
    MAX_STORED_REACH_M,
    NO_STATION,
    OWN_PREFIX,
    WHOLE,
    new_guid,
    put,
    put_bounds,
    put_index_bounds,
    put_pose,
    write_records,
)

COARSEST_STEP_M = 0.0001  # E57 stores only the bits that the extent needs, so a fine step costs little
MAX_STATION_RANGE_M = 10_000  # no scanner reaches further
MAX_CELL = 2**31 - 1  # many readers keep scaled integers in 32 bits


def convert_scans(source: Source, name: str, transform: Floats, output: Any) -> None:
    """Appends one scan of the file, or all. `transform` leads to metres, and its rigid part becomes their poses."""
    file, poses, own_from_file, middles = source.file, {}, {}, {}

    def in_own_frames() -> Iterator[tuple[int, Iterator[Chunk]]]:
        for number, chunks in groupby(valid_chunks(file, source.scan), attrgetter("scan")):
            own = file.own_frame(number)
            poses[number], stretch = split_off_pose(transform @ own)
            own_from_file[number] = stretch @ np.linalg.inv(own)
            yield number, map(_with_cells, moved_chunks(chunks, own_from_file[number]))

    stocks: dict[int, Contents] = defaultdict(Contents)
    for number, chunks in in_own_frames():
        for chunk in chunks:
            stocks[number].add(chunk)
            if number not in middles:
                middles[number] = np.median(chunk.points, axis=0)
    require_turnable(file, {name for stock in stocks.values() for name in stock.fields}, transform)
    lists = sorted({name for stock in stocks.values() for name in stock.lists})
    if lost := dict.fromkeys(file.beyond_points + [f"the list {name!r}" for name in lists]):
        file.warn(f"E57 cannot hold {', '.join(lost)}; keep the original")
    source_step = np.inf if file.steps is None else float(file.steps.min()) * scale_of(transform)
    for number, chunks in in_own_frames():
        output.root()["data3D"].append(node := libe57.StructureNode(output))
        put(node, {"guid": new_guid(), "name": name if len(stocks) == 1 else f"{name}_{number + 1}"})
        sensor = file.sensors()[number]
        station = None if sensor is None else move(sensor[None], own_from_file[number])[0].round(6)
        origin, is_station = _origin(station, middles[number], stocks[number].low[2])
        put_pose(node, poses[number] @ translation(origin))
        put(node, {} if is_station else {NO_STATION: 1})
        try:
            count = _write_points(node, source, number, stocks[number], source_step, origin, chunks)
        except KeyError as error:
            raise file.error("it changed while it was being read") from error
        if count != stocks[number].count:
            raise file.error("it changed while it was being read")


def _origin(station: Floats | None, middle: Floats, lowest: float) -> tuple[Floats, bool]:
    """Where to store a scan's points about, and whether the scanner stood there."""
    if station is not None and np.abs(middle - station).max() < MAX_STATION_RANGE_M:
        return station, True
    if np.abs(middle).max() < MAX_STORED_REACH_M:
        return np.zeros(3), False
    # It lies below every point, since one at 0 0 0 would be read as no return.
    return np.array([*middle[:2].round(), np.floor(lowest) - 1]), False


def _with_cells(chunk: Chunk) -> Chunk:
    cells = {} if chunk.cells is None else dict(zip(CELL, chunk.cells.T, strict=True))
    return Chunk(chunk.points, chunk.fields | cells, chunk.scan)


def _write_points(
    node: Any, source: Source, number: int, stock: Contents, source_step: float, origin: Floats, chunks: Iterable[Chunk]
) -> int:
    file = source.file
    image, declared, corners = node.destImageFile(), file.declarations(number), [stock.low, stock.high] - origin
    if not np.isfinite(extents := stock.high - stock.low).all():
        raise file.error("its coordinates are too large to be moved")
    found = {name: copied(name, held, declared) for name, held in stock.fields.items()}
    scan = e57_scan(ScanFields(found, declared, file.warn, source.intensity), OWN_PREFIX)
    columns = scan.columns
    if any(name.startswith(f"{NORMALS_PREFIX}:") for name in columns) and NORMALS_ADDRESS not in namespaces(image):
        image.extensionsAdd(NORMALS_PREFIX, NORMALS_ADDRESS)
    size = float(np.abs([stock.low, stock.high]).max())
    step = float(grid_step(float(extents.max()), size, source_step, COARSEST_STEP_M))
    is_whole = step <= COARSEST_STEP_M and np.abs(corners).max() / step < MAX_CELL  # or else they are doubles
    prototype, kinds = libe57.StructureNode(image), dict.fromkeys(CARTESIAN, WHOLE if is_whole else np.float64)

    def stored(points: Floats) -> Floats:
        return np.rint((points - origin) / step) if is_whole else points - origin

    ends = stored(np.array([stock.low, stock.high]))
    for axis, (least, most) in zip(CARTESIAN, ends.T.tolist(), strict=True):
        if is_whole:
            prototype.set(axis, libe57.ScaledIntegerNode(image, int(least), int(least), int(most) + 1, step, 0.0))
        else:
            prototype.set(axis, libe57.FloatNode(image))
    for name, column in columns.items():
        prototype.set(name, field := _declared(image, column.holds))
        kinds[name] = exact_kind(field)
    put_bounds(node, *(ends * step if is_whole else ends))
    put(node, scan.groups)
    put_index_bounds(node, {name: int(columns[name].holds.high) for name in INDEXES if name in columns})
    put(node, {INTENSITY_SHIFT: scan.intensity_shift} if scan.intensity_shift else {})
    constants = {f"{OWN_PREFIX}:{name}": value for name, value in scan.constants.items()}
    put(node, {CONSTANTS: constants} if constants else {})
    node.set("points", records := libe57.CompressedVectorNode(image, prototype, libe57.VectorNode(image, True)))

    def fields_of(chunk: Chunk) -> Fields:
        cells = dict(zip(CARTESIAN, stored(chunk.points).T, strict=True))
        return cells | {name: column.make(chunk.fields) for name, column in columns.items()}

    return write_records(records, kinds, map(fields_of, chunks))


def _declared(image: Any, held: FieldRange) -> Any:
    if held.dtype.kind == "f":
        if held.dtype.itemsize > 4:
            return libe57.FloatNode(image)
        return libe57.FloatNode(image, 0.0, libe57.E57_SINGLE, libe57.E57_FLOAT_MIN, libe57.E57_FLOAT_MAX)
    if not held.within(-(2**53), 2**53):  # the ends were rounded, as doubles
        return libe57.IntegerNode(image)
    # A field of one value would take no bits at all, on which some readers fail.
    return libe57.IntegerNode(image, int(held.low), int(held.low), max(int(held.high), int(held.low) + 1))
