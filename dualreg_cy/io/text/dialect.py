"""How a table of numbers is spelled: its separator, decimal mark and digit grouping."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from dualreg_cy.core.geometry import Floats

from .lines import fast_rows

COMMENT_MARKS = ("#", "//", "%")
MISSING = {"", "na", "n/a", "#n/a", "#nv", "null", "none", "-"}
_SPREADSHEET_ERROR = re.compile(
    r'[ \t"]*#(N/A|NV|DIV/0!|NAME\?|[A-ZÀ-Ü]+!)["\s,;|]'
)  # a lost coordinate, not a comment
_SPACES = " \u00a0\u202f\u2009"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}'’{_SPACES}][0-9]{{3}})+)"
    bare_point = r"\.?" if decimal == "." else ""
    digits = rf"{whole}[{decimal}][0-9]+|[{decimal}][0-9]+|{whole}{bare_point}"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+]?[0-9]+)?|nan|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("−", "-", ",'’" + _SPACES),
    ",": str.maketrans("−,", "-.", ".'’" + _SPACES),
}


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None: any run of blanks
    decimal: str

    def cells(self, line: str) -> list[str]:
        """The line's cells, trimmed and unquoted, without empty ones at the end."""
        if '"' in line:
            text = line if self.delimiter else " ".join(line.split())
            try:
                cells = next(csv.reader([text], delimiter=self.delimiter or " ", skipinitialspace=True))
            except csv.Error:
                cells = [line]
        else:
            cells = line.split(self.delimiter) if self.delimiter else re.split("[ \t]+", line.strip())
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        if self.decimal == "." and cell.removeprefix("-").replace(".", "", 1).isdigit() and cell.isascii():
            return float(cell)  # nearly every cell, and much faster than the pattern
        cell = cell.strip("'=\"")  # how spreadsheets mark a number kept as text
        return float(cell.translate(_TO_PLAIN[self.decimal])) if _NUMBER[self.decimal].fullmatch(cell) else None

    def numbers_in(self, line: str) -> list[float]:
        return [number for cell in self.cells(line) if (number := self.number(cell)) is not None]

    def fast_rows(self, lines: list[str], columns: int) -> Floats | None:
        if self.decimal == ",":
            if self.delimiter == "," or "." in (text := "\n".join(lines)):
                return None
            lines = text.replace(",", ".").split("\n")
        return fast_rows(lines, self.delimiter, columns)


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(line)


def sniff_dialect(lines: list[str]) -> tuple[Dialect, int]:
    """The spelling under which the most cells are numbers, and how many numbers a line then usually has."""
    filled = [line for line in lines if line.strip() and not is_comment(line)]
    ranked = []
    for delimiter in (";", "\t", "|", ",", None):
        for decimal in ".,":
            dialect = Dialect(delimiter, decimal)
            rows = [dialect.cells(line) for line in filled]
            counts = [sum(dialect.number(cell) is not None for cell in row) for row in rows]
            tabular = [(count, row) for count, row in zip(counts, rows, strict=True) if count > 1]
            # "1,5;2,5;3,5;7,1" split at commas also holds numbers, but leaves more cells that are none.
            score = sum(count - sum(map(bool, row)) / 3 + 1 for count, row in tabular)
            # 1,234 alone could be either. A mark that appears is a decimal mark unless the other one also does.
            marked = any(decimal in cell for _, row in tabular for cell in row if dialect.number(cell) is not None)
            usual = Counter(count for count, _ in tabular).most_common(1)
            ranked.append(((score, marked), dialect, usual[0][0] if usual else 0))
    _, dialect, usual_count = max(ranked, key=lambda entry: entry[0])
    return dialect, usual_count
