"""Reads delimited text (XYZ, CSV, ASC, TXT) and PTS, which is the same with a count before each block."""

from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np

from dualreg_cy.core.options import ReadOptions
from dualreg_cy.io.cloud_file import LEICA_INTENSITY, Chunk, CloudFile, Declarations, column_names
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.field_names import AXES, DEGREES, unused_name

from .axis_names import axis_columns, find_candidates, fitting_rows
from .dialect import is_comment
from .layouts import field_roles, may_start_with_numbers
from .table import Table
from .unit_names import declared_units


class TextFile(CloudFile):
    format = "text"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path)
        columns = column_names(options.columns) if options.columns else None
        self._table = table = Table(path, "a point cloud in a known format", columns)
        self._is_pts = path.suffix.lower() == ".pts" or (table.first_count is not None and not table.header)
        names = columns or (table.header.names if table.header else None)
        roles = self._named_roles(list(names)) if names else self._conventional_roles()
        self.georeference = self._declared_frame(roles, bool(names), options.unit)
        self._names: list[str] = []
        for column, name in enumerate(table.names):
            self._names.append(roles.get(column) or unused_name(name, [*roles.values(), *self._names]))
        self._text_columns = table.text_columns - roles.keys()
        # Separators that pad a row make columns with neither a name nor a value.
        self._padding = {f"column_{place}" for place, filled in enumerate(table.filled, 1) if not filled}

    def _refuse(self, doubt: str, *starts: str) -> NoReturn:
        """`starts` are the first names of some header rows to suggest."""
        rest = [f"field{place}" for place in range(1, self._table.width + 1)]
        rows = [",".join([start, *rest[start.count(",") + 1 :]]) for start in starts]
        how = "as in " + " or ".join(f"--columns {row}" for row in rows) if rows else "with --columns"
        raise self.error(f"{doubt}; name the columns in their order, in a header row or {how}")

    def _named_roles(self, names: list[str]) -> dict[int, str]:
        def refuse(doubt: str) -> NoReturn:
            rows = fitting_rows(names, self._table.measured_columns)
            self._refuse(f"its header {','.join(names)[:80]!r} {doubt}", *map(",".join, rows))

        return {one.column: axis for one, axis in zip(axis_columns(names, refuse), AXES, strict=True)}

    def _declared_frame(self, roles: dict[int, str], is_named: bool, unit: str | None) -> Georeference:
        def refuse(doubt: str) -> NoReturn:
            raise self.error(f"{doubt}; --columns can stand in for its header")

        table, columns = self._table, list(roles)[: len(AXES)]
        if is_named and find_candidates(table.names)["x"][0].role in DEGREES:
            return Georeference(in_degrees=True)
        names, places = [table.names[column] for column in columns], table.sample[:, columns]
        return Georeference(metres_per_unit=declared_units(names, table.titles, places, unit, refuse))

    def _conventional_roles(self) -> dict[int, str]:
        table = self._table
        above = [(number, line) for number, line in table.preamble if line.strip() and not is_comment(line)]
        for number, line in [one for one in above if len(table.dialect.cells(one[1])) >= len(AXES)][-1:]:
            if table.dialect.delimiter or find_candidates(table.dialect.cells(line)):
                self._refuse(f"line {number} may be a title, or a header that does not fit the rows: {line[:60]!r}")
        columns = [column for column, filled in enumerate(table.filled) if filled]
        numbers = [column for column in columns if column in columns[:3] or column not in table.text_columns]
        sample = (table.wide_sample() if len(numbers) > len(AXES) else table.sample)[:, numbers]
        is_pts = self.path.suffix.lower() == ".pts" and table.first_count is not None
        is_named = np.isnan(sample[:, : len(AXES)]).all(axis=0).any() and not np.isnan(sample).all()
        if is_named or (not is_pts and may_start_with_numbers(table.sample[:, numbers])):
            doubt = "its rows may start with point names or numbers, so the order of the coordinates is ambiguous"
            self._refuse(doubt, "id,x,y,z", "id,y,x,z")
        if (fields := field_roles(sample[:, len(AXES) :], is_pts)) is None:
            usual = ("x,y,z,intensity,r,g,b", "x,y,z,r,g,b,intensity") if len(numbers) >= 7 else ("x,y,z,intensity",)
            self._refuse("it has no header, and its columns after the third can be read in several ways", *usual)
        return dict(zip(numbers, [*AXES, *fields], strict=True))

    def declarations(self, scan: int) -> Declarations:
        return Declarations(intensity=LEICA_INTENSITY if self._is_pts else None)

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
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
