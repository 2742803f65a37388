"""Writes one scan in another format, or several into one file: a pass to see what they hold, and a pass to write."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import Chunk, CloudFile
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.directions import moved_chunks, require_turnable
from dualreg_cy.io.fields import Contents, FieldRange
from dualreg_cy.io.las.convert import convert_to_las
from dualreg_cy.io.ply.writer import convert_to_ply
from dualreg_cy.io.reading import valid_chunks

from .columns import Columns, ScanFields, copied
from .for_las import counts_standard_time, has_shallow_colour, las_columns
from .for_ply import ply_columns
from .merging import named_for_merging, part_unlike_shapes, reconcile, shared_fields
from .ranges import SharedRanges


@dataclass(frozen=True)
class Source:
    file: CloudFile
    scan: int | None
    transform: Floats
    number: int | None = None  # in a merge
    intensity: SharedRanges | None = None  # of its survey's scans that declare none

    def chunks(self) -> Iterator[Chunk]:
        return moved_chunks(valid_chunks(self.file, self.scan), self.transform)


def convert(sources: list[Source], output: Path, georeference: Georeference) -> None:
    to_ply, merged = output.suffix.lower() == ".ply", sources[0].number is not None
    stocks: dict[tuple[int, int], Contents] = defaultdict(Contents)  # by source, and by scan within its file
    for place, source in enumerate(sources):
        for chunk in source.chunks():
            stocks[place, chunk.scan].add(chunk)
    scans = [_scan_fields(sources[place], scan, stock, output) for (place, scan), stock in stocks.items()]
    reconcile(scans, to_ply)
    # Scans that all store 8-bit colour in 16 bits already agree, with each other and with their own outputs.
    widen_shallow = not all(has_shallow_colour(scan) for scan in scans if scan.colour)
    outputs = [ply_columns(scan) if to_ply else las_columns(scan, widen_shallow) for scan in scans]
    part_unlike_shapes(scans, outputs)
    if any(channel.holds.high > 0 for scan in scans for channel in scan.colour):
        for scan in (scan for scan in scans if not scan.colour):
            scan.warn(f"it has no colour, so it is black in {output.name}")
    contents = Contents(
        sum(stock.count for stock in stocks.values()),
        np.min([stock.low for stock in stocks.values()], axis=0),
        np.max([stock.high for stock in stocks.values()], axis=0),
        shared_fields(outputs, marks_no_data=not to_ply),
    )
    if not np.isfinite(contents.high - contents.low).all():
        raise sources[0].file.error("its coordinates are too large to be moved")
    if merged:
        contents.fields["point_source_id"] = FieldRange(np.dtype(np.uint16), ())
    chunks = _output_chunks(sources, dict(zip(stocks, outputs, strict=True)))
    transform = None if merged else sources[0].transform
    if to_ply:
        convert_to_ply(chunks, contents, output, transform, georeference)
        return
    steps = [source.file.steps for source in sources if source.file.steps is not None]
    convert_to_las(
        chunks,
        contents,
        output,
        transform,
        georeference,
        sources[0].file.warn,
        source_steps=np.min(steps, axis=0) if steps else None,
        standard_gps_time=any(map(counts_standard_time, scans)),
    )


def _scan_fields(source: Source, scan: int, stock: Contents, output: Path) -> ScanFields:
    file, declared = source.file, source.file.declarations(scan)
    if lost := dict.fromkeys(file.beyond_points + [f"the list {name!r}" for name in sorted(stock.lists)]):
        file.warn(f"{output.name} cannot hold {', '.join(lost)}; keep the original")
    require_turnable(file, stock.fields, source.transform)
    columns = {name: copied(name, found, declared) for name, found in stock.fields.items()}
    columns = columns if source.number is None else named_for_merging(columns)
    return ScanFields(columns, declared, file.warn, source.intensity)


def _output_chunks(sources: list[Source], outputs: dict[tuple[int, int], Columns]) -> Iterator[Chunk]:
    for place, source in enumerate(sources):
        for chunk in source.chunks():
            try:
                fields = {name: column.make(chunk.fields) for name, column in outputs[place, chunk.scan].items()}
            except KeyError as error:
                raise source.file.error("it changed while it was being read") from error
            if source.number is not None:
                fields["point_source_id"] = np.full(len(chunk.points), source.number, np.uint16)
            yield Chunk(chunk.points, fields)
