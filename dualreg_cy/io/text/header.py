"""What PLY and PCD share: a text header that declares typed columns, before a text or binary body."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.io.cloud_file import CloudFile, Fields
from dualreg_cy.io.limits import MAX_TEXT_HEADER_BYTES

from .lines import Lines, text_encoding


def header_lines(path: Path, last_word: str) -> tuple[list[str], int, int]:
    """The lines up to the one that starts with `last_word`, where the body starts in bytes, and the lines' count."""
    with path.open("rb") as stream:
        start = stream.read(MAX_TEXT_HEADER_BYTES)
    wide = (encoding := text_encoding(start[:64])).startswith(("utf-16", "utf-32"))
    text = start.decode(encoding if wide else "latin-1", errors="replace")
    # A lone carriage return ends the header only if it ends every line: a binary body may start with a line feed.
    ending = "\r\n|\n" if "\n" in text[: text.upper().find(last_word.upper()) + 1] else "\r\n|\n|\r"
    end = re.search(rf"(?:^|[\r\n])[ \t]*{last_word}\b[^\r\n]*\r*?(?:{ending}|\Z)", text, re.IGNORECASE)
    if end is None:
        raise InputError(f"{path}: its header has no {last_word} line in the first {MAX_TEXT_HEADER_BYTES} bytes")
    header = text[: end.end()] if wide else start[: end.end()].decode(text_encoding(start[: end.end()]), "replace")
    lines = re.split("\r\n|\n|\r", header.replace("\ufeff", "").rstrip("\r\n"))
    return [line.strip() for line in lines], end.end(), len(lines)


def ascii_columns(file: CloudFile, lines: Lines, dtype: np.dtype[Any], count: int) -> Iterator[Fields]:
    """Rows of text as columns. Floats stay float64 whatever is declared: the text often holds more than float32."""
    widths = {name: int(np.prod(dtype[name].shape)) for name in dtype.names or ()}
    found = 0
    for rows in lines.number_rows(count, sum(widths.values())):
        columns, at = {}, 0
        for name, width in widths.items():
            values = rows[:, at] if width == 1 else rows[:, at : at + width]
            if dtype[name].base.kind != "f":
                with np.errstate(invalid="ignore"):
                    whole = values.astype(dtype[name].base)
                values = whole if (whole == values).all() else values
            columns[name], at = values, at + width
        found += len(rows)
        yield columns
    if found < count:
        raise file.truncated(count, found)
