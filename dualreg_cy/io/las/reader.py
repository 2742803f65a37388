"""Reads LAS 1.0 to 1.5, LAZ and COPC."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import laspy
import numpy as np
from numpy.typing import NDArray

from dualreg_cy._kernels.records import record_points
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import FULL_SCALE, Chunk, CloudFile, Declarations
from dualreg_cy.io.limits import rows_per_chunk

from . import laz
from .crs_records import holds_crs, read_georeference
from .decoded import decoded_copies
from .extra_bytes import extra_fields, extra_values
from .layout import (
    COPC_USER,
    EVLR_HEAD,
    EXTERNAL_WAVEFORM_BIT,
    FORMAT_BITS,
    LASZIP,
    OWN_USER,
    STANDARD_TIME_BIT,
    WAVEFORM_FORMATS,
    read_layout,
)

LAST_POINT_FORMAT = 10
BOUNDS_SLACK = 0.01  # of the extent: writers round their bounds


class LasFile(CloudFile):
    count: int

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as stream:
            self.layout = layout = read_layout(stream, path, self.size_bytes, self.warn)
            header = layout.header
            if layout.point_format > LAST_POINT_FORMAT:
                raise self.error(f"point format {layout.point_format} is not part of LAS")
            self.standard = laspy.PointFormat(layout.point_format)
            if layout.record_bytes < self.standard.size:
                raise self.error(f"records of {layout.record_bytes} bytes are too short for its point format")
            with np.errstate(over="ignore", invalid="ignore"):
                if not (np.isfinite(header["scale"] * 2.0**31 + header["offset"]).all() and header["scale"].all()):
                    raise self.error(f"its scale {header['scale']} or offset {header['offset']} is not usable")
            self.compressed = int(header["format"]) > FORMAT_BITS
            promised = int(header["count"] or header["legacy_count"])
            self.count = self._compressed_count(stream, promised) if self.compressed else self._count(stream, promised)
        if len(layout.evlrs) < header["evlr_count"]:
            raise self.error(f"the file is truncated: {header['evlr_count']} EVLRs promised, {len(layout.evlrs)} found")
        kind = "COPC" if layout.find((COPC_USER, 1)) else "LAZ" if self.compressed else "LAS"
        self.format = f"{kind} 1.{layout.minor}, point format {layout.point_format}"
        self.steps = np.abs(header["scale"])
        self.georeference = self.stored_georeference = read_georeference(layout, self.warn)
        self.extras = extra_fields(layout, list(self.standard.dimension_names), self.standard.size)
        self.waveform_file = self._find_waveform_file()
        if layout.point_format in WAVEFORM_FORMATS:
            self.beyond_points.append("waveform samples")
        self.beyond_points += [
            f"the records of {record.kind[0].decode(errors='replace')!r}"
            for record in layout.vlrs + layout.evlrs
            if not (
                holds_crs(record) or record.is_about_storage or record.is_about_fields or record.kind[0] == OWN_USER
            )
        ]

    def declarations(self, scan: int) -> Declarations:
        return Declarations(
            intensity=(0, FULL_SCALE),
            standard_gps_time=bool(self.layout.header["encoding"] & STANDARD_TIME_BIT or self.layout.time_shift_s),
            storage={extra.name: extra.storage for extra in self.extras},
        )

    def _count(self, stream: BinaryIO, promised: int) -> int:
        layout = self.layout
        ends = [record.stored_at[1] - EVLR_HEAD.size for record in layout.evlrs if record.stored_at]
        points_at = int(layout.header["points_at"])
        found, spare = divmod(min([self.size_bytes, *ends]) - points_at, layout.record_bytes)
        if found < promised:
            raise self.truncated(promised, found)
        if promised == 0 == spare:  # a writer that streams its points cannot go back to count them
            return found
        stream.seek(points_at + promised * layout.record_bytes)
        if found > promised and any(stream.read(layout.record_bytes)):
            raise self.error(f"its header promises {promised} points, but {found} were found")
        return promised

    def _compressed_count(self, stream: BinaryIO, promised: int) -> int:
        if not self.layout.find(LASZIP):
            raise self.error("it is marked as compressed but has no LASzip record")
        try:
            fewest, most = laz.point_range(stream, self.layout, self.size_bytes)
        except laz.DamagedLazError as error:
            raise self._damaged(promised, laz.readable_points(stream, self.layout, promised), error) from error
        if promised > most:
            raise self.error(f"its header promises {promised} points, but the file can hold at most {most}")
        if promised < fewest or promised == 0 < most:
            raise self.error(f"its header promises {promised} points, but the file holds more; was it finished?")
        return promised

    def _damaged(self, promised: int, found: int, cause: Exception) -> Exception:
        return self.error(
            f"the file is truncated or damaged: its header promises {promised} points, "
            f"but about {found} were found ({cause})"
        )

    def _find_waveform_file(self) -> Path | None:
        if (
            self.layout.point_format not in WAVEFORM_FORMATS
            or not self.layout.header["encoding"] & EXTERNAL_WAVEFORM_BIT
        ):
            return None
        for ending in (".wdp", ".WDP", ".wdz", ".WDZ"):
            if self.path.with_suffix(ending).is_file():
                return self.path.with_suffix(ending)
        self.warn(f"its waveform samples are in {self.path.with_suffix('.wdp').name}, which is not beside it")
        return None

    def records(self, with_fields: bool = True) -> Iterator[NDArray[np.uint8]]:
        """The point records as they are stored, a row each. The caller may change them."""
        copies, size = decoded_copies() if self.compressed else None, self.layout.record_bytes
        if copies and (kept := copies.blocks_of(self.path, self.count, size)):
            return kept
        # Only a read for solving is sure to be followed by another.
        if copies and not with_fields and copies.reserve(self.count * size):
            return copies.keeping(self.path, self._read_records(True))
        return self._read_records(with_fields)

    def _read_records(self, with_fields: bool) -> Iterator[NDArray[np.uint8]]:
        size = self.layout.record_bytes
        with self.path.open("rb") as stream:
            stream.seek(int(self.layout.header["points_at"]))
            if not self.compressed:
                for rows in self._binary_rows(stream, np.dtype(f"V{size}"), self.count):
                    yield rows.view(np.uint8).reshape(-1, size)
                return
            done = 0
            try:
                fill = laz.decompressor(stream, self.layout, with_fields=with_fields)
                for done in range(0, self.count, rows_per_chunk(size)):
                    records = np.empty((min(self.count - done, rows_per_chunk(size)), size), np.uint8)
                    fill(records.reshape(-1))
                    yield records
            except laz.DamagedLazError as error:
                raise self._damaged(self.count, done, error) from error

    def points_of(self, records: NDArray[np.uint8]) -> Floats:
        return record_points(records, *(np.array(self.layout.header[name], float) for name in ("scale", "offset")))

    def standard_part(self, records: NDArray[np.uint8]) -> laspy.PackedPointRecord:
        """A live view of the standard fields."""
        return laspy.PackedPointRecord(
            records[:, : self.standard.size].view(self.standard.dtype())[:, 0], self.standard
        )

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        shift_s = self.layout.time_shift_s
        for records in self.records(with_fields):
            standard = self.standard_part(records)
            is_timed = "gps_time" in self.standard.dimension_names
            if len(records) and is_timed:
                self.start_times.setdefault(0, float(standard["gps_time"][0]) + shift_s)
            if with_fields:
                fields = {name: np.asarray(standard[name]) for name in list(self.standard.dimension_names)[3:]}
                fields |= extra_values(records, self.extras)
                fields |= {"gps_time": fields["gps_time"] + shift_s} if is_timed and shift_s else {}
            else:
                fields = {name: np.asarray(standard[name]) for name in ("withheld", "classification")}
            yield Chunk(self.points_of(records), fields)

    def check_bounds(self, low: Floats, high: Floats) -> None:
        slack = BOUNDS_SLACK * (high - low).max() + np.abs(self.layout.header["scale"])
        if not (np.abs(self.layout.header["max_min"].T - [high, low]) <= slack).all():
            self.warn("the bounds in its header are wrong; the points' own are used, and written on export")
