"""Reads rough poses of scans from a poses.csv or from a survey's JSON report."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import BaseModel
from scipy.spatial.transform import Rotation

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform, translation
from dualreg_cy.core.validation import checked
from dualreg_cy.io.matrix import json_object
from dualreg_cy.io.poses_table import POSES_HEADER
from dualreg_cy.io.reading import named_errors, regular_file
from dualreg_cy.io.text.dialect import MISSING, is_comment, sniff_dialect
from dualreg_cy.io.text.lines import read_text

from .entries import Transform, UnitSizes

COLUMNS = POSES_HEADER.split(",")[:7]
MAX_TABLE_BYTES = 4 << 20  # some 40,000 scans; more is a cloud that was named by mistake


class _ReportedScan(BaseModel):
    name: str
    transform: Transform | None


class _Report(BaseModel):
    scans: list[_ReportedScan]
    metres_per_unit: UnitSizes | None = None


@dataclass(frozen=True)
class RoughPoses:
    named: list[tuple[str, Floats]]  # by the names that the file uses; an unplaced scan is left out
    are_of_stations: bool = False


def read_rough_poses(path: Path) -> RoughPoses:
    if content := json_object(path):
        report = checked(_Report, content, f"{path}: not a survey's report")
        plan, height = report.metres_per_unit or (1, 1)
        to_metres, placed = np.diag([plan, plan, height, 1]), [scan for scan in report.scans if scan.transform]
        return RoughPoses([(one.name, to_metres @ as_transform(np.array(one.transform), str(path))) for one in placed])
    return RoughPoses(_station_poses(path), are_of_stations=True)


def _station_poses(path: Path) -> list[tuple[str, Floats]]:
    with named_errors(path):
        lines = read_text(path).split("\n") if regular_file(path).stat().st_size <= MAX_TABLE_BYTES else []
    dialect, _ = sniff_dialect(lines)
    rows, poses = enumerate(lines, 1), []
    titles = ([cell.lower() for cell in dialect.cells(line.lstrip("# "))] for _, line in rows)
    if not (header := next((row for row in titles if all(row.count(name) == 1 for name in COLUMNS)), None)):
        raise InputError(f"{path}: expected a survey's report.json, or a table with the columns {','.join(COLUMNS)}")
    for number, line in rows:
        cells = dialect.cells(line) + [""] * len(header)
        name, *values = (cells[header.index(column)] for column in COLUMNS)
        numbers = np.array([dialect.number(value) for value in values], float)
        if np.isfinite(numbers).all() and not any(cells[len(header) :]):
            pose = translation(numbers[:3])
            pose[:3, :3] = Rotation.from_euler("xyz", numbers[3:], degrees=True).as_matrix()
            poses.append((name.removeprefix("'"), pose))
        elif not (is_comment(line) or MISSING.issuperset(map(str.lower, values))):
            raise InputError(f"{path}, line {number}: expected three coordinates and three angles, found {line[:80]!r}")
    return poses
