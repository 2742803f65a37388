"""Text files as people save them: any common encoding and line ending, read in blocks with line numbers."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.limits import MAX_LINE_CHARACTERS

SNIFF_BYTES = 1 << 16
BLOCK_CHARACTERS = 1 << 21
SPREAD_PLACES, SPREAD_BYTES = 32, 1 << 13  # a few thousand rows, read in a few milliseconds
# Legacy code pages agree on digits, and a few names cannot tell them apart, so one stands for all.
CODE_PAGE = "cp1252"
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", CODE_PAGE)
_INVISIBLE = ("\ufeff", "\u200b", "\x1a")  # byte-order marks of joined files, zero-width spaces, DOS's end mark


def text_encoding(start: bytes) -> str:
    """The encoding of a text, from its first bytes. Binary data has none, and reads as the code page."""
    import chardet  # slow to import, and LAS does not need it

    return chardet.detect(start, include_encodings=ENCODINGS, compat_names=False)["encoding"] or CODE_PAGE


def read_text(path: Path) -> str:
    """All of a small text file, with each line ended by a line feed."""
    with open_lines(path) as lines:
        return "".join(f"{line}\n" for block in iter(lines.take, []) for line in block)


class Lines:
    """A cursor over a text's lines."""

    def __init__(self, stream: TextIO, path: Path, lines_before: int = 0) -> None:
        self.path = path
        self.number = lines_before  # of the last line taken
        self._stream = stream
        self._block: list[str] = []
        self._taken = 0

    def take(self, most: int = BLOCK_CHARACTERS) -> list[str]:
        """Up to `most` lines, and none only at the end."""
        if self._taken == len(self._block):
            text = self._stream.read(BLOCK_CHARACTERS) + self._stream.readline(MAX_LINE_CHARACTERS + 1)
            for mark in _INVISIBLE:
                text = text.replace(mark, "")
            self._block, self._taken = text.removesuffix("\n").split("\n") if text else [], 0
            if len(longest := max(self._block, key=len, default="")) > MAX_LINE_CHARACTERS:
                number = self.number + 1 + self._block.index(longest)
                raise self.error(f"it is longer than the limit of {MAX_LINE_CHARACTERS} characters", number)
        lines = self._block[self._taken : self._taken + most]
        self._taken += len(lines)
        self.number += len(lines)
        return lines

    def next_filled(self) -> str | None:
        while lines := self.take(1):
            if lines[0].strip():
                return lines[0]
        return None

    def error(self, cause: str, number: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {number or self.number}: {cause}")

    def number_rows(self, count: int, columns: int | None) -> Iterator[Floats]:
        """The next `count` filled lines as blocks of numbers, or fewer if the text ends. Blanks or commas separate."""
        while count and (lines := self.take(count)):
            rows = fast_rows(lines, None, columns)
            if rows is None:
                rows = self._careful_rows(lines, columns)
            if len(rows):
                count, columns = count - len(rows), rows.shape[1]
                yield rows

    def _careful_rows(self, lines: list[str], columns: int | None) -> Floats:
        rows = []
        for number, line in enumerate(lines, self.number - len(lines) + 1):
            if not (cells := line.split()):
                continue
            # With the columns known, commas are either all separators or all decimal marks.
            whole = len(cells) == columns if columns else len(cells) > 1
            cells = [cell.rstrip(",").replace(",", ".") for cell in cells] if whole else line.replace(",", " ").split()
            columns = columns or len(cells)
            if len(cells) != columns:
                raise self.error(f"expected {columns} values, found {len(cells)}; is the file truncated?", number)
            try:
                rows.append([float(cell) for cell in cells])
            except ValueError:
                raise self.error(f"expected numbers, found {line[:60]!r}", number) from None
        return np.array(rows)


def fast_rows(lines: list[str], delimiter: str | None, columns: int | None) -> Floats | None:
    """Lines of plain numbers as an array, or None if any needs a closer look."""
    if not any(line.strip() for line in lines):
        return None
    try:
        rows = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return rows if columns in (None, rows.shape[1]) else None


def spread_lines(path: Path, first_line: int) -> Iterator[list[str]]:
    """Runs of whole lines from places all through a file, from `first_line` on. A small file is given whole."""
    size_bytes = path.stat().st_size
    if size_bytes <= SPREAD_PLACES * SPREAD_BYTES:
        with open_lines(path) as lines:
            lines.take(first_line - 1)
            while run := lines.take(SPREAD_BYTES // 64):
                yield run
        return
    with path.open("rb") as stream:
        for start in np.linspace(0, size_bytes - SPREAD_BYTES, SPREAD_PLACES + 1, dtype=int)[1:]:
            stream.seek(start)
            # Digits are ASCII in every encoding, once the zero bytes of UTF-16 and UTF-32 are gone.
            yield stream.read(SPREAD_BYTES).replace(b"\0", b"").decode("latin-1").splitlines()[1:-1]


@contextmanager
def open_lines(path: Path) -> Iterator[Lines]:
    with path.open("rb") as stream:
        encoding = text_encoding(stream.read(SNIFF_BYTES))
        stream.seek(0)
        with io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield Lines(text, path)
