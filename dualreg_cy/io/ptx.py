"""Reads PTX: gridded scans in the scanner's frame, each under a header with its pose."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import Floats, move, turn

from .cloud_file import Chunk, CloudFile, Declarations
from .distortion import keeps_shape
from .field_names import COLOUR, NORMAL
from .limits import MAX_SCANS
from .text.lines import Lines, open_lines

HEADER_WIDTHS = [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]
_FIELDS = {3: (), 4: ("intensity",), 6: COLOUR, 7: ("intensity", *COLOUR), 10: ("intensity", *COLOUR, *NORMAL)}
MIN_ROW_BYTES = len("0 0 0")


class PtxFile(CloudFile):
    format = "PTX"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._poses: list[Floats] = []

    def _all_poses(self) -> list[Floats]:
        if not self._poses:
            with open_lines(self.path) as lines:
                for count, _, pose in self._scans(lines):
                    self._poses.append(pose)
                    _skip_rows(lines, count)
        return self._poses

    def sensors(self) -> list[Floats | None]:
        return [pose[:3, 3] for pose in self._all_poses()]

    def own_frame(self, scan: int) -> Floats:
        return self._all_poses()[scan]

    def declarations(self, scan: int) -> Declarations:
        return Declarations(intensity=(0, 1))

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        several = scan is None and with_fields and len(self.sensors()) > 1
        with open_lines(self.path) as lines:
            for number, (count, height, pose) in enumerate(self._scans(lines)):
                if scan not in (None, number):
                    _skip_rows(lines, count)
                    continue
                found = 0
                for rows in lines.number_rows(count, None):
                    if rows.shape[1] not in _FIELDS:
                        raise lines.error(f"a PTX row has 3, 4, 6, 7 or 10 values, not {rows.shape[1]}")
                    returns = np.flatnonzero(rows[:, :3].any(axis=1))  # 0 0 0 is a direction with no return
                    cells = np.column_stack(np.divmod(found + returns, height)[::-1])
                    found, rows = found + len(rows), rows[returns]
                    if rows.shape[1] == max(_FIELDS):
                        rows[:, -3:] = turn(rows[:, -3:], pose)
                    fields = dict(zip(_FIELDS[rows.shape[1]], rows.T[3:], strict=True))
                    if several:
                        fields["point_source_id"] = np.full(len(rows), number + 1, np.uint16)
                    yield Chunk(move(rows[:, :3], pose), fields, number, cells)
                if found < count:
                    raise self.truncated(count, found)
                if scan == number:
                    return

    def _scans(self, lines: Lines) -> Iterator[tuple[int, int, Floats]]:
        """Each scan's number of rows, grid height and pose. The caller takes the rows before asking for the next."""
        for number in range(1, MAX_SCANS + 2):
            header = [next(lines.number_rows(1, width), None) for width in HEADER_WIDTHS]
            if header[0] is None:
                return
            rows = [row[0] for row in header if row is not None]
            if len(rows) < len(HEADER_WIDTHS):
                raise lines.error(f"the file is truncated inside the header of scan {number}")
            columns, rows_per_column = float(rows[0][0]), float(rows[1][0])
            if not (columns >= 0 and rows_per_column >= 0 and columns.is_integer() and rows_per_column.is_integer()):
                raise lines.error(f"the grid of scan {number} is not two whole numbers")
            if (count := int(columns) * int(rows_per_column)) > self.size_bytes // MIN_ROW_BYTES:
                raise self.error(f"the file is truncated: scan {number} promises {count} points, more than it can hold")
            pose = np.array(rows[6:]).T  # written for row vectors
            if not np.isfinite(pose).all() or pose[3, :3].any():
                raise lines.error(f"the matrix of scan {number} must be finite, with the translation in its last row")
            if not keeps_shape(pose):
                raise lines.error(f"the matrix of scan {number} shears, stretches or mirrors it; export it again")
            yield count, int(rows_per_column), pose
        raise self.error(f"it holds more than the limit of {MAX_SCANS} scans")


def _skip_rows(lines: Lines, count: int) -> None:
    while count and (block := lines.take(count)):
        count -= sum(1 for line in block if line.strip())
