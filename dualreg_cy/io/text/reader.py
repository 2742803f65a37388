"""Reads delimited text (XYZ, CSV, ASC, TXT) and PTS, which is the same with a count before each block."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dualreg_cy.io.cloud_file import LEICA_INTENSITY, Chunk, CloudFile, Declarations, ReadOptions
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.field_names import AXES, DEGREES, role_of, unused_name

from .axis_names import declared_units, doubts_about, find_candidates
from .dialect import is_comment
from .guessing import doubt_about_point_numbers, guess_fields
from .header_row import HeaderRow
from .table import Table

_POINT_NUMBER = re.compile(r"(point|pt|pkt|punkt|punto)?[ _]?(id|n[or]\.?|num\w*|name|#)?|index", re.IGNORECASE)
_HOW_TO_STATE = "to state otherwise, name the columns in a header row, as in X,Y,Z,Intensity,R,G,B"


class TextFile(CloudFile):
    format = "text"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        self._table = table = Table(path, "a point cloud in a known format")
        self._is_pts = path.suffix.lower() == ".pts" or (table.first_count is not None and not table.header)
        self._field_doubt: str | None = None
        self._is_understood = False  # whether a header names all the coordinates
        axes = self._named_axes(table.header) if table.header else self._first_axes()
        free = [column for column, filled in enumerate(table.filled) if filled and column > max(axes)]
        roles: dict[int, str] = {}
        if not self._is_understood and not any(role_of(table.names[column]) for column in free):
            roles, self._field_doubt = guess_fields(table, free, self._is_pts)
        roles |= dict(zip(axes, AXES, strict=True))
        self._names: list[str] = []
        for column, name in enumerate(table.names):
            self._names.append(roles.get(column) or unused_name(name, [*roles.values(), *self._names]))
        self._text_columns = table.text_columns - roles.keys()
        # Separators that pad a row make columns with neither a name nor a value.
        self._padding = {f"column_{place}" for place, filled in enumerate(table.filled, 1) if not filled}

    def _doubt(self, doubt: str | None) -> None:
        if doubt:
            self.warn(f"{doubt}; {_HOW_TO_STATE}")

    def _first_axes(self) -> list[int]:
        table = self._table
        columns = [column for column, filled in enumerate(table.filled) if filled]
        self._doubt(doubt_about_point_numbers(table, columns))
        above = [(number, line) for number, line in table.preamble if line.strip() and not is_comment(line)]
        for number, line in [one for one in above if len(table.dialect.cells(one[1])) >= len(AXES)][-1:]:
            self._doubt(f"line {number} is taken as a title, and the first three columns as X, Y and Z: {line[:60]!r}")
        return columns[: len(AXES)]

    def _named_axes(self, header: HeaderRow) -> list[int]:
        candidates, lowered = find_candidates(header.names), [name.lower() for name in header.names]
        if any(lowered.count(lowered[found[0].column]) > 1 for found in candidates.values()):
            raise self.error(f"the header on line {header.number} names a coordinate twice: {header.line[:60]!r}")
        if len(candidates) < len(AXES):
            return self._partly_named_axes(header, {axis: found[0].column for axis, found in candidates.items()})
        self._is_understood = True
        self._doubt(", and ".join(doubts_about(candidates, header.names)))
        columns = [candidates[axis][0].column for axis in AXES]
        if candidates["x"][0].role in DEGREES:
            self.georeference = Georeference(in_degrees=True)
        else:
            names, places = [header.names[column] for column in columns], self._table.sample[:, columns]
            self.georeference = Georeference(metres_per_unit=declared_units(names, places, self.warn))
        return columns

    def _partly_named_axes(self, header: HeaderRow, named: dict[str, int]) -> list[int]:
        table, where = self._table, f"the header on line {header.number}"
        spare = [
            column
            for column, name in enumerate(header.names)
            if np.isfinite(table.sample[:, column]).any()
            and not (column in named.values() or _POINT_NUMBER.fullmatch(name))
            and not (role_of(name) and (len(name) > 1 or len(named) > 1))  # the B of "A,B,C" is not blue
        ]
        if len(named) > 1 and (not spare or len(header.names) != table.width):
            missing = next(axis for axis in AXES if axis not in named)
            raise self.error(f"{where} names no {missing.upper()} column: {header.line[:60]!r}")
        columns = sorted([*spare, *named.values()])
        if len(columns) < len(AXES):
            columns = [column for column, filled in enumerate(table.filled) if filled]
        # Fewer known words than these may be chance, and are no ground for changing the order.
        if len(named) > 1 and named.get("z", columns[2]) == columns[2]:
            columns = [named.get(axis, spare[0]) for axis in AXES]
        else:
            doubt_about_point_numbers(table, columns)
        taken = ", ".join(repr(table.names[column]) for column in columns[: len(AXES)])
        self._doubt(f"{where} has names that are not known, so {taken} are taken as X, Y and Z")
        return columns[: len(AXES)]

    def declarations(self, scan: int) -> Declarations:
        return Declarations(intensity=LEICA_INTENSITY if self._is_pts else None)

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        if with_fields:
            self._doubt(self._field_doubt)
        found = 0
        for columns in self._table.blocks(self._names, self._text_columns):
            self._padding -= {name for name in self._padding & columns.keys() if np.isfinite(columns[name]).any()}
            if count := len(columns["x"]):
                found += count
                kept = {name: values for name, values in columns.items() if name not in self._padding}
                yield self._split_off_points(kept, list(AXES))
        if lines := self._table.summary_lines:
            self.warn(
                f"{len(lines)} of its rows, from line {min(lines)}, are named as totals or means and are left out"
            )
        if (promised := self._table.announced) is not None and found < promised:
            raise self.truncated(promised, found)
        if promised is not None and found > promised:
            self.warn(f"its count line says {promised} points, but {found} follow and are read")
