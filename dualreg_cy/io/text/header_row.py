"""Finds the row of column names among the lines above a table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from dualreg_cy.io.field_names import AXES

from .axis_names import HINT, find_candidates
from .dialect import Dialect, is_comment
from .unit_names import metres_per_unit_in


@dataclass(frozen=True)
class HeaderRow:
    number: int  # of its line
    line: str
    names: list[str]


def _splits(line: str, dialect: Dialect) -> Iterator[list[str]]:
    """The ways to part a line into names. Headers are often typed with another separator than the rows have."""
    text = line.lstrip("#/% ")
    for delimiter in filter(None, (dialect.delimiter, ",", ";", "\t")):
        if len(names := Dialect(delimiter, ".").cells(text)) >= len(AXES):
            yield names
            return
    if '"' not in text:
        yield re.split(r"\s+(?![\s(\[])", text.strip())  # a unit in brackets stays with its name
        yield re.split(r"\s{2,}", text.strip())
    yield Dialect(None, ".").cells(text)


def find_header(lines: list[tuple[int, str]], dialect: Dialect, width: int) -> HeaderRow | None:
    """The last line that names coordinates; or else the last line, if it has a name for each column."""
    filled = [(number, line) for number, line in lines if dialect.cells(line) and not line.strip().isdecimal()]
    for place, (number, line) in reversed(list(enumerate(filled))):
        naming = [names for names in _splits(line, dialect) if _names_coordinates(names, width)]
        if naming:
            names = next((names for names in naming if len(names) == width), naming[0])
            below = filled[place + 1][1] if place + 1 < len(filled) else ""
            return HeaderRow(number, line, _with_units(names, below, dialect))
    for number, line in filled[-1:]:
        # Prose can have as many words as the table has columns.
        is_parted_alike = len(dialect.cells(line)) == width if dialect.delimiter else not is_comment(line)
        for names in _splits(line, dialect):
            if len(names) == width and (is_parted_alike or not re.search(r"\s", line) or find_candidates(names)):
                return HeaderRow(number, line, names)
    return None


def _names_coordinates(names: list[str], width: int) -> bool:
    if len(names) < len(AXES):
        return False
    sure = {axis for axis, found in find_candidates(names).items() if found[0].doubt < HINT}
    return {"x", "y"} <= sure or (len(sure) > 1 and len(names) == width)


def _with_units(names: list[str], below: str, dialect: Dialect) -> list[str]:
    """Adds the units of a second header row, such as "m, m, m", to the names of the coordinates."""
    axes = [found[0].column for found in find_candidates(names).values()]
    for units in _splits(below, dialect):
        if len(units) <= len(names) and all(at < len(units) and metres_per_unit_in(units[at]) for at in axes):
            return [f"{name} ({units[at].strip('()[]')})" if at in axes else name for at, name in enumerate(names)]
    return names
