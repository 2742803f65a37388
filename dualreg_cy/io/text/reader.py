"""Reads delimited text (XYZ, CSV, ASC, TXT) and PTS, which is the same with a count before each block."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths
from dualreg_cy.io.cloud_file import Chunk, CloudFile, Fields
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.field_names import AXES, COLOUR, NORMAL, by_role, names_for, role_of, unused_name
from dualreg_cy.io.limits import MAX_FIELDS, MAX_LABEL_BYTES

from .dialect import Dialect, is_comment, sniff_dialect
from .lines import Lines, open_lines

SNIFF_LINES = 200
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-"}
NORMAL_LENGTH_TOLERANCE = 0.02  # normals printed with two decimals


class TextFile(CloudFile):
    format = "text"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with open_lines(path) as lines:
            head = lines.take(SNIFF_LINES)
        self._dialect, usual = sniff_dialect(head)
        if usual < len(AXES):
            found = f"its rows have only {usual} columns of numbers" if usual else "it has no rows of numbers"
            raise self.error(f"not a point cloud in a known format: {found}, and X, Y and Z need three")
        self._skip = next(i for i, line in enumerate(head) if self._is_row(line))
        sample = [self._dialect.cells(line) for line in head[self._skip :] if self._is_row(line)]
        width = max(len(cells) for cells in sample)
        if width > MAX_FIELDS:
            raise self.error(f"it has {width} columns; the limit is {MAX_FIELDS}")
        columns = [[cells[i] if i < len(cells) else "" for cells in sample] for i in range(width)]
        numbers = np.array([[self._dialect.number(cell) for cell in column] for column in columns], float).T
        filled = [any(cell.lower() not in MISSING for cell in column) for column in columns]
        self._header_line = ""
        self._names = self._header(head[: self._skip], width) or self._guess_names(numbers, filled)
        self._axes = names_for(AXES, self._names) or list(AXES)
        self._labels = {
            name
            for i, name in enumerate(self._names)
            if name not in self._axes
            and not role_of(name)
            and i < width
            and any(cell.lower() not in MISSING and self._dialect.number(cell) is None for cell in columns[i])
        }
        self._blank = {name for name, used in zip(self._names, filled, strict=False) if not used and "column" in name}
        self._promised = self._count_in(head[self._skip - 1]) if self._skip else None

    def _is_row(self, line: str) -> bool:
        return not is_comment(line) and len(self._dialect.numbers_in(line)) >= len(AXES)

    def _count_in(self, line: str) -> int | None:
        cells = self._dialect.cells(line)
        return int(cells[0]) if len(cells) == 1 and cells[0].isdecimal() and len(cells[0]) < 20 else None

    def _header(self, lines: list[str], width: int) -> list[str]:
        """The column names from the last line above the rows that names a coordinate."""
        for number, line in reversed(list(enumerate(lines, 1))):
            numbers = [] if is_comment(line) else self._dialect.numbers_in(line)
            if len(numbers) > 1 and len(numbers) >= len(self._dialect.cells(line)) - 1:
                raise self.error(f"line {number} has too few numbers for a point: {line[:60]!r}")
            for delimiter in (self._dialect.delimiter, ",", ";", "\t", None):
                cells = Dialect(delimiter, ".").cells(line.lstrip("#/% "))
                roles = [role_of(cell) for cell in cells]
                if roles.count("degrees") == 2 and "x" not in roles:
                    cells = [{"lo": "x", "la": "y"}[c.lower()[:2]] if role_of(c) == "degrees" else c for c in cells]
                    self.georeference = Georeference(in_degrees=True)
                elif sum(role in AXES for role in roles) < 2 or len(cells) < len(AXES):
                    continue
                where = f"the header on line {number}"
                if missing := [axis.upper() for axis in AXES if axis not in by_role(cells)]:
                    raise self.error(f"{where} names no {' or '.join(missing)} column: {line[:60]!r}")
                if any([cell.lower() for cell in cells].count(axis.lower()) > 1 for axis in names_for(AXES, cells)):
                    raise self.error(f"{where} names a coordinate twice: {line[:60]!r}")
                if len(cells) < width:
                    raise self.error(f"{where} names {len(cells)} columns, but a row below has {width} values")
                self._header_line = line
                names: list[str] = []
                for place, cell in enumerate(cells, 1):
                    names.append(unused_name(cell or f"column_{place}", names))
                return names
        return []

    def _guess_names(self, numbers: Floats, filled: list[bool]) -> list[str]:
        """X, Y and Z first; then normals, colour and intensity where the values look like them."""
        names = [f"column_{place}" for place in range(1, len(filled) + 1)]
        used = [i for i, is_filled in enumerate(filled) if is_filled]
        first, rest = numbers[:, used[0]], numbers[:, used[1:4]]
        counts_up = len(used) > 3 and len(first) > 2 and (first % 1 == 0).all() and (np.diff(first) > 0).all()
        if np.isnan(numbers[:, used[:3]]).all(axis=0).any() or (counts_up and (rest % 1 != 0).any(axis=0).all()):
            raise self.error(
                f"line {self._skip + 1}: the rows start with point names or numbers, so the order of the coordinates "
                "is ambiguous; add a header row such as ID,X,Y,Z or ID,Northing,Easting,Elevation"
            )
        free = used[3:]
        for i, axis in zip(used, AXES, strict=False):
            names[i] = axis
        for roles, looks_right in ((NORMAL, _like_normals), (COLOUR, _like_colour)):
            starts = [1, 0] if len(free) == 4 and not (numbers[:, free[3]] == 255).all() else range(len(free) - 2)
            if found := [start for start in starts if looks_right(numbers[:, free[start : start + 3]])]:
                for role in roles:
                    names[free.pop(found[0])] = role
        if free and free[0] == used[3] and np.isfinite(numbers[:, free[0]]).all():
            names[free[0]] = "intensity"
        return names

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        promised, found = self._promised, 0
        with open_lines(self.path) as lines:
            lines.take(self._skip)
            while block := lines.take():
                rows = None if self._labels else self._dialect.fast_rows(block, len(self._names))
                if rows is None:
                    columns, more = self._careful_columns(block, lines)
                    promised = None if promised is None else promised + more
                else:
                    columns = dict(zip(self._names, rows.T, strict=True))
                if count := len(columns[self._axes[0]]):
                    found += count
                    kept = {name: values for name, values in columns.items() if name not in self._blank}
                    yield self._split_off_points(kept, self._axes)
        if promised is not None and found < promised:
            raise self.truncated(promised, found)
        if promised is not None and found > promised:
            self.warn(f"its count line says {promised} points, but {found} follow and are read")

    def _careful_columns(self, block: list[str], lines: Lines) -> tuple[Fields, int]:
        """The block's columns, and how many points its count lines announce."""
        rows, announced = [], 0
        for number, line in enumerate(block, lines.number - len(block) + 1):
            cells = self._dialect.cells(line)
            if not cells or is_comment(line) or line == self._header_line:
                continue
            if self._promised is not None and (count := self._count_in(line)) is not None:
                announced += count
                continue
            # Between blanks a missing value shifts the rest; between other separators it is an empty cell.
            exact = self._dialect.delimiter is None and self._names[-1] not in self._labels
            if len(cells) > len(self._names) or (exact and len(cells) < len(self._names)):
                raise lines.error(f"expected {len(self._names)} values, found {len(cells)}: {line[:60]!r}", number)
            cells += [""] * (len(self._names) - len(cells))
            rows.append([self._value(name, cell, lines, number) for name, cell in zip(self._names, cells, strict=True)])
        columns: Fields = {}
        for i, name in enumerate(self._names):
            values = np.array([row[i] for row in rows], f"S{MAX_LABEL_BYTES}" if name in self._labels else float)
            columns[name] = values.view(np.uint8).reshape(-1, MAX_LABEL_BYTES) if name in self._labels else values
        return columns, announced

    def _value(self, name: str, cell: str, lines: Lines, number: int) -> Any:
        if name in self._labels:
            if len(cell.encode()) > MAX_LABEL_BYTES:
                raise lines.error(f"the text in {name} is longer than the limit of {MAX_LABEL_BYTES} bytes", number)
            return cell.encode()
        if (value := self._dialect.number(cell)) is not None:
            self._blank.discard(name)
            return value
        if cell.lower() in MISSING and name not in self._axes:
            return np.nan
        found = f"{cell[:40]!r}" if cell else "nothing"
        raise lines.error(
            f"expected a number for {name} (decimal mark {self._dialect.decimal!r}), found {found}", number
        )


def _like_normals(columns: Floats) -> bool:
    norms = lengths(columns)
    return bool(norms.any() and ((np.abs(norms - 1) < NORMAL_LENGTH_TOLERANCE) | (norms == 0)).all())


def _like_colour(columns: Floats) -> bool:
    return bool(((columns % 1 == 0) & (columns >= 0) & (columns <= 0xFFFF)).all())
