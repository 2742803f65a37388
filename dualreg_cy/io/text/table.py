"""A delimited table of numbers and labels, as people and instruments save it. The caller says what it means."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import Fields
from dualreg_cy.io.field_names import AXES, role_of, unused_name
from dualreg_cy.io.limits import MAX_FIELDS, MAX_LABEL_BYTES

from .dialect import MISSING, is_comment, sniff_dialect
from .header_row import find_header
from .lines import Lines, open_lines, spread_lines
from .quoting import numbered_records

SNIFF_LINES = 200
# Columns that are often empty for hundreds of rows before their first text.
_TEXT_NAME = re.compile(r"name|code|label|notes?|desc\w*|remarks?|comments?|bemerkung", re.IGNORECASE)
_MARKED = re.compile(r'[ \t"]*#[^\s#]')
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?|mean:?|average:?|mittel(wert)?:?", re.IGNORECASE)


class Table:
    """Making one reads the first lines. `blocks` reads the rest."""

    def __init__(self, path: Path, kind: str = "a table of points", given: Sequence[str] | None = None) -> None:
        """`kind` says what the file should have been, if it is refused. `given` names replace its header row."""
        self.path = path
        with open_lines(path) as lines:
            head = list(numbered_records(lines.take(SNIFF_LINES), lines))
        self.dialect, usual = sniff_dialect([line for _, line in head])
        rows = [(number, line) for number, line in head if self._is_row(line)]
        if not rows:
            found = f"its rows have only {usual} columns of numbers" if usual else "it has no rows of numbers"
            found += " outside its comments" * any(is_comment(line) for _, line in head)
            raise InputError(f"{path}: not {kind}: {found}, and X, Y and Z need three")
        self.first_line = rows[0][0]
        for number, line in reversed([one for one in head if one[0] < self.first_line]):
            if self._is_row_with_gaps(line, like=rows[0][1]):
                self.first_line = number
            elif self.dialect.cells(line):
                break
        self.preamble = [(number, line) for number, line in head if number < self.first_line]
        cells = [self.dialect.cells(line) for _, line in rows]
        self.width = max(map(len, cells))
        if self.width > MAX_FIELDS:
            raise InputError(f"{path}: it has {self.width} columns; the limit is {MAX_FIELDS}")
        self.header = find_header(self.preamble, self.dialect, self.width)
        self._check_preamble()
        names = given or (self.header.names if self.header else [""] * self.width)
        # Names beyond the last value are for cells that are empty, which only a separator can show.
        room = max(self._cell_count(line) for _, line in rows) if self.dialect.delimiter else self.width
        if given and not self.width <= len(given) <= room:
            raise InputError(f"{path}: --columns names {len(given)} columns, but its rows have {self.width} values")
        if self.header and len(names) < self.width:
            raise InputError(
                f"{path}: the header on line {self.header.number} names {len(names)} columns, "
                f"but a row below has {self.width} values; mend it, or name them all with --columns"
            )
        self.names: list[str] = []
        for place, name in enumerate(names, 1):
            self.names.append(unused_name(name or f"column_{place}", self.names))
        columns = [[row[i] if i < len(row) else "" for row in cells] for i in range(len(self.names))]
        self.sample: Floats = np.array([[self.dialect.number(cell) for cell in one] for one in columns], float).T
        present = np.array([[cell.lower() not in MISSING for cell in column] for column in columns])
        self.filled: list[bool] = [bool(column.any()) for column in present]
        self.text_columns = {
            place
            for place, (name, column) in enumerate(zip(self.names, columns, strict=True))
            if not role_of(name) and (self._holds_text(column) if self.filled[place] else _TEXT_NAME.fullmatch(name))
        }
        self.first_count = self._count_in(self.preamble[-1][1]) if self.preamble else None
        self.summary_lines: set[int] = set()  # rows such as a spreadsheet's totals, which `blocks` left out
        self.announced: int | None = None  # the sum of the count lines, once `blocks` has ended

    @property
    def titles(self) -> list[str]:
        return [line for number, line in self.preamble if not (self.header and number == self.header.number)]

    @property
    def measured_columns(self) -> list[int]:
        """The columns that may be coordinates: those with fractions if there are three, or else all with numbers."""
        with_fractions = np.flatnonzero((np.nan_to_num(self.sample) % 1 != 0).any(axis=0))
        with_numbers = np.flatnonzero(np.isfinite(self.sample).mean(axis=0) > 0.5)
        return [int(column) for column in (with_fractions if len(with_fractions) >= len(AXES) else with_numbers)]

    def _refuse_marked_point(self, number: int, line: str, names: list[str]) -> None:
        """People name points "#12", and they also put a "#" before a point to leave it out."""
        if names[0] in AXES or not _MARKED.match(line) or len(cells := self.dialect.cells(line)) > len(names):
            return
        axes = [cell for name, cell in zip(names, cells, strict=False) if name in AXES]
        if sum(self.dialect.number(cell) is not None for cell in axes) == len(AXES) and is_comment(line):
            raise InputError(
                f"{self.path}, line {number}: it may be a comment, or the point {cells[0][:40]!r}; "
                "put a space after the # to leave it out, or take the # out of the name"
            )

    def _holds_text(self, column: list[str]) -> bool:
        return any(cell.lower() not in MISSING and self.dialect.number(cell) is None for cell in column)

    def _is_row(self, line: str) -> bool:
        cells = self.dialect.cells(line)
        return (
            not is_comment(line)
            and len(self.dialect.numbers_in(line)) >= len(AXES)
            and not _SUMMARY.fullmatch(cells[0])
        )

    def _is_row_with_gaps(self, line: str, like: str) -> bool:
        """Unlike a title that a spreadsheet has padded, it has no text where a whole row has a number."""
        pairs = zip(self.dialect.cells(line), self.dialect.cells(like), strict=False)
        has_text = self._holds_text([cell for cell, model in pairs if self.dialect.number(model) is not None])
        is_padded_count = self._count_in(line) is not None
        is_whole = self._cell_count(line) >= len(self.dialect.cells(like))
        return is_whole and bool(self.dialect.numbers_in(line)) and not (has_text or is_padded_count)

    def _cell_count(self, line: str) -> int:
        """With the empty cells at its end, which tell a missing value from a line that was cut short."""
        return (
            len(self.dialect.cells(f"{line}{self.dialect.delimiter}." if self.dialect.delimiter else f"{line} .")) - 1
        )

    def _count_in(self, line: str) -> int | None:
        cells = self.dialect.cells(line)
        return int(cells[0]) if len(cells) == 1 and cells[0].isdecimal() and len(cells[0]) < 20 else None

    def _check_preamble(self) -> None:
        header = self.header
        for number, line in self.preamble:
            numbers = [] if is_comment(line) or (header and number < header.number) else self.dialect.numbers_in(line)
            if len(numbers) > 1 and len(numbers) >= len(self.dialect.cells(line)) - 1:
                raise InputError(f"{self.path}: line {number} has too few numbers for a point: {line[:60]!r}")

    def wide_sample(self) -> Floats:
        """Rows from all through the file, since the first are often all sky or all ground."""
        blocks = (self.dialect.fast_rows(lines, len(self.names)) for lines in spread_lines(self.path, self.first_line))
        return np.concatenate([self.sample, *(rows for rows in blocks if rows is not None)])

    def blocks(self, names: list[str], text_columns: Collection[int]) -> Iterator[Fields]:
        """The columns under these names. A missing number is NaN, and text is a row of UTF-8 bytes padded with 0."""
        announced = self.first_count
        for number, line in self.preamble:
            self._refuse_marked_point(number, line, names)
        with open_lines(self.path) as lines:
            lines.take(self.first_line - 1)
            while block := lines.take():
                if not text_columns and (rows := self.dialect.fast_rows(block, len(names))) is not None:
                    yield dict(zip(names, rows.T, strict=True))
                    continue
                columns, more = self._careful_columns(block, lines, names, text_columns)
                announced = None if announced is None else announced + more
                yield columns
        self.announced = announced

    def _careful_columns(
        self, block: list[str], lines: Lines, names: list[str], text_columns: Collection[int]
    ) -> tuple[Fields, int]:
        """The block's columns, and how many points its count lines announce."""
        rows, announced = [], 0
        is_text = [place in text_columns for place in range(len(names))]
        # Between blanks a missing value shifts the rest; between other separators it is an empty cell.
        exact = self.dialect.delimiter is None and not is_text[-1]
        last_axis = max((place for place, name in enumerate(names) if name in AXES), default=0)
        for number, line in numbered_records(block, lines):
            cells = self.dialect.cells(line)
            if not cells or is_comment(line) or (self.header and line == self.header.line):
                self._refuse_marked_point(number, line, names)
                continue
            if self.first_count is not None and (count := self._count_in(line)) is not None:
                announced += count
                continue
            if _SUMMARY.fullmatch(cells[0]):
                self.summary_lines.add(number)
                continue
            cut_short = len(cells) <= last_axis and self._cell_count(line) <= last_axis
            if len(cells) > len(names) or (exact and len(cells) < len(names)) or cut_short:
                raise lines.error(f"expected {len(names)} values, found {len(cells)}: {line[:60]!r}", number)
            cells += [""] * (len(names) - len(cells))
            rows.append([self._value(*one, lines, number) for one in zip(names, is_text, cells, strict=True)])
        columns: Fields = {}
        for i, name in enumerate(names):
            values = np.array([row[i] for row in rows], f"S{MAX_LABEL_BYTES}" if is_text[i] else float)
            columns[name] = values.view(np.uint8).reshape(-1, MAX_LABEL_BYTES) if is_text[i] else values
        return columns, announced

    def _value(self, name: str, is_text: bool, cell: str, lines: Lines, number: int) -> Any:
        if is_text:
            if len(cell.encode()) > MAX_LABEL_BYTES:
                raise lines.error(f"the text in {name} is longer than the limit of {MAX_LABEL_BYTES} bytes", number)
            return cell.encode()
        if (value := self.dialect.number(cell)) is not None:
            return value
        if cell.lower() in MISSING:
            return np.nan
        name, mark = name.upper() if name in AXES else name, self.dialect.decimal
        raise lines.error(f"expected a number for {name} (decimal mark {mark!r}), found {cell[:40]!r}", number)
