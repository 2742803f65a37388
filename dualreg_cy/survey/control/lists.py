"""Control lists and picks, as instruments export them and people type them."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NoReturn

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.field_names import AXES, role_of
from dualreg_cy.io.reading import named_errors, regular_file
from dualreg_cy.io.text.axis_names import LETTER, axis_columns, find_candidates
from dualreg_cy.io.text.dialect import MISSING, is_comment
from dualreg_cy.io.text.table import Table
from dualreg_cy.io.text.unit_names import declared_units, metres_per_unit_in

MAX_POINTS = 20_000  # more is a cloud that was named by mistake
MAX_UNNAMED_SIGMA = 0.5  # with no header, a column of fractions below this is a sigma and not a code
_NAME = re.compile(r"name|\bid\b|point|punkt|\bpkt|\bpt|\bnr|\bno\b|number|\bnom|target|label|mark|station", re.I)
_SCAN = re.compile(r"scan|file|datei|cloud|setup|station|standpunkt", re.I)
_SIGMA = re.compile(
    r"sigma|σ|std|st\.? ?dev|\bsd|^s[enhxyz]?\b|accura|precis|genauig|uncert|\b[hv]?rms|\bcq|ecart|écart", re.I
)
_VERTICAL = re.compile(r"vert|height|elev|h[oö]e?he|\bup\b|\b1d|\bvrms|(\b|^s|^sd|sigma)[zuv]\b", re.I)
_BARE_H = re.compile(r"(\b|^s|^sd|sigma)h\b", re.I)  # height beside east and north, but horizontal beside V


@dataclass(frozen=True)
class PointList:
    path: Path
    names: list[str]
    scans: list[str]  # of picks
    places: Floats  # as the file has them: easting first, if it says which that is
    sigmas: Floats  # along each axis, in the plan's unit; NaN where none is given
    order: Literal["named", "lettered", "unknown"]  # X is north in many countries
    metres_per_unit: tuple[float, float] | None
    notes: list[str]


def read_control(path: Path, unit: str | None = None) -> PointList:
    """Reads a control list. `unit` settles what its header leaves open, such as which foot it means."""
    found = _read(path, "a control list", 1, unit)
    if twice := [name for name, count in zip(*np.unique(found.names, return_counts=True), strict=True) if count > 1]:
        raise InputError(
            f"{path}: the name {str(twice[0])!r} is given to more than one point; keep one, or rename them"
        )
    return found


def read_picks(path: Path) -> PointList:
    found = _read(path, "a list of picks", 2, None)
    if twice := [pair for pair, count in Counter(zip(found.scans, found.names, strict=True)).items() if count > 1]:
        raise InputError(f"{path}: {twice[0][1]!r} is picked more than once in {twice[0][0]}; keep one")
    return found


def _read(path: Path, kind: str, labels: int, unit: str | None) -> PointList:
    def refuse_units(doubt: str) -> NoReturn:
        raise InputError(f"{path}: {doubt}" + "; --crs also gives a control list's unit" * (labels == 1))

    with named_errors(path):
        table = Table(regular_file(path), kind)
        _require_whole_first_row(table)
        notes: list[str] = []
        axes, order = _axis_columns(table, labels)
        places, texts = _cells(table, axes)
    on_grid = places if labels == 1 else places[:0]  # picks are in their scans' own foot
    units = declared_units([table.names[axis] for axis in axes], table.titles, on_grid, unit, refuse_units)
    sigma_columns = _sigma_columns(table, texts, axes, order != "unknown", notes)
    others = [column for column in texts if column not in sigma_columns and any(texts[column])]
    if len(others) < labels:
        wanted = "a name" if labels == 1 else "a scan and a name"
        raise InputError(f"{path}: not {kind}: each row needs {wanted} beside its three coordinates")
    scans = texts[_take(table, others, _SCAN)] if labels > 1 else [""] * len(places)
    names, sigmas = texts[_take(table, others, _NAME)], _sigmas(table, texts, sigma_columns, len(places), units)
    for name, scan, place in zip(names, scans, places, strict=True):
        if np.isfinite(place).any() and not (name and (scan or labels == 1)):
            raise InputError(f"{path}: the point at {', '.join(f'{value:.3f}' for value in place)} lacks a name")
    whole = np.asarray(np.isfinite(places).all(axis=1))
    if lacking := [name for name, is_whole in zip(names, whole, strict=True) if name and not is_whole]:
        notes.append(f"points that lack a coordinate are left out: {', '.join(lacking)}")
    if not whole.any():
        raise InputError(f"{path}: no point has all three coordinates")
    names, scans = ([text for text, is_whole in zip(own, whole, strict=True) if is_whole] for own in (names, scans))
    return PointList(
        path, names, scans, places[whole], sigmas[whole], order, units, [f"{path.name}: {n}" for n in notes]
    )


def _require_whole_first_row(table: Table) -> None:
    """A first row with a damaged coordinate would pass for a title, and its point would be lost without a word."""
    for number, line in [one for one in table.preamble if table.dialect.cells(one[1])][-1:]:
        coordinates = sum(value % 1 != 0 for value in table.dialect.numbers_in(line))
        if coordinates == 2 and len(table.dialect.cells(line)) == table.width and not is_comment(line):
            raise InputError(f"{table.path}, line {number}: one of its three coordinates is no number: {line[:60]!r}")


def _axis_columns(table: Table, labels: int) -> tuple[list[int], Literal["named", "lettered", "unknown"]]:
    def refuse(doubt: str) -> NoReturn:
        raise InputError(
            f"{table.path}: {doubt}; in its header, call only the three to use Easting, Northing and Height"
        )

    def refuse_header(doubt: str) -> NoReturn:
        refuse(f"its header {','.join(table.names)[:80]!r} {doubt}")

    # A first column called "N°" or "No" numbers the points, if there is a northing without it.
    for names in (["", *table.names[1:]], table.names):
        if len(found := find_candidates(names)) == len(AXES):
            if role_of(names[found["x"][0].column]) == "longitude":
                raise InputError(
                    f"{table.path}: its coordinates are in degrees; project it to a grid such as UTM first"
                )
            chosen = axis_columns(names, refuse_header)
            return [one.column for one in chosen], "lettered" if chosen[0].doubt == LETTER else "named"
    if table.header and find_candidates(["", *table.names[1:]]):
        axis_columns(table.names, refuse_header)
    is_number = [np.isfinite(column).mean() > 0.5 for column in table.sample.T]
    runs = [start for start in range(len(is_number) - 2) if all(is_number[start : start + 3])]
    runs = [start for start in runs if start >= labels] or runs
    if not runs:
        raise InputError(f"{table.path}: it has no three columns of numbers side by side; add a header that names them")
    # A column of whole numbers before the coordinates is a code.
    has_fractions = (np.nan_to_num(table.sample) % 1 != 0).any(axis=0)
    start = next((start for start in runs[:2] if has_fractions[start : start + 3].all()), runs[0])
    start = runs[0] if np.nanmax(np.abs(table.sample[:, start + 2])) < MAX_UNNAMED_SIGMA else start
    is_large = np.nan_to_num(np.abs(table.sample)).max(axis=0) >= MAX_UNNAMED_SIGMA
    if (has_fractions & is_large)[labels:].sum() > len(AXES):
        refuse("more than three of its columns may be coordinates")
    return [start, start + 1, start + 2], "unknown"


def _cells(table: Table, axes: list[int]) -> tuple[Floats, dict[int, list[str]]]:
    """All but the coordinates are read as text, so that the point 007 keeps its name."""
    names = [
        AXES[axes.index(column)] if column in axes else f"column {column + 1}" for column in range(len(table.names))
    ]
    texts: dict[int, list[str]] = {column: [] for column in range(len(names)) if column not in axes}
    places = np.empty((0, 3))
    for block in table.blocks(names, texts):
        places = np.vstack([places, np.column_stack([block[axis] for axis in AXES])])
        if len(places) > MAX_POINTS:
            raise InputError(f"{table.path}: it has more than {MAX_POINTS:,} points; is it a cloud?")
        for column, cells in texts.items():
            cells += [_plain(row.tobytes().rstrip(b"\0").decode()) for row in block[names[column]]]
    return places, texts


def _plain(cell: str) -> str:
    """Without the marks by which spreadsheets keep a name as text."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def _take(table: Table, columns: list[int], title: re.Pattern[str]) -> int:
    titled = [column for column in columns if title.search(table.names[column].replace("_", " "))]
    columns.remove(
        chosen := next((one for one in titled if "name" in table.names[one].lower()), (titled or columns)[0])
    )
    return chosen


def _sigma_columns(
    table: Table, texts: dict[int, list[str]], axes: list[int], has_header: bool, notes: list[str]
) -> list[int]:
    if has_header:
        return [column for column in texts if _SIGMA.search(table.names[column].replace("_", " "))]
    found = []
    for column in (column for column in texts if column > axes[-1]):
        values = [table.dialect.number(cell) for cell in texts[column] if cell.lower() not in MISSING]
        if values and all(value is not None and 0 < value < MAX_UNNAMED_SIGMA for value in values):
            found.append(column)
    if found:
        notes.append(f"with no header, column {' and '.join(str(column + 1) for column in found)} is taken as sigma")
    return found


def _sigmas(
    table: Table, texts: dict[int, list[str]], columns: list[int], count: int, units: tuple[float, float] | None
) -> Floats:
    """Of several for the plan the largest is used, since easting and northing may yet change places."""
    titles = [table.names[column].replace("_", " ") for column in columns]
    vertical = [place for place, title in enumerate(titles) if _VERTICAL.search(title)]
    vertical = vertical or [place for place, title in enumerate(titles) if _BARE_H.search(title)] or [len(titles) - 1]
    plan, up = np.full((2, count), np.nan)
    for place, column in enumerate(columns):
        numbers = [np.nan if cell.lower() in MISSING else table.dialect.number(cell) for cell in texts[column]]
        if bad := [cell for cell, n in zip(texts[column], numbers, strict=True) if n is None or n < 0 or n == np.inf]:
            raise InputError(f"{table.path}: expected a length for {table.names[column]}, found {bad[0]!r}")
        values = np.array(numbers, float)
        values[values == 0] = np.nan  # how programs mark a point that they held fixed
        if own := metres_per_unit_in(titles[place]):
            values *= own / (units[0] if units else 1)
        plan, up = (plan, np.fmax(up, values)) if place in vertical else (np.fmax(plan, values), up)
    plan, up = np.where(np.isnan(plan), up, plan), np.where(np.isnan(up), plan, up)
    return np.column_stack([plan, plan, up])
