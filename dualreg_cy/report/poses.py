"""poses.csv: a row for each scan, for spreadsheets and other programs."""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import nearest_rigid
from dualreg_cy.core.text import printable
from dualreg_cy.io.poses_table import POSES_HEADER, POSES_VERSION
from dualreg_cy.survey.entries import ScanEntry

from .models import SurveyReport

FORMULA_STARTS = ("=", "+", "-", "@")
DECIMALS = 6  # a micrometre; and of a degree, 0.02 mm at a kilometre


def poses_table(report: SurveyReport) -> str:
    plan, height = report.metres_per_unit or (1, 1)
    rows = [[_text(scan.name), *_numbers(scan, plan, height), scan.status, str(POSES_VERSION)] for scan in report.scans]
    table = "".join(f"{line}\r\n" for line in (POSES_HEADER, *map(",".join, rows)))
    # Excel needs the mark to read UTF-8, and plain parsers stumble on it, so it is there only where it matters.
    return table if table.isascii() else "\ufeff" + table


def _text(name: str) -> str:
    """Quotes a name, since some spreadsheets split at semicolons, and keeps it from being taken for a formula."""
    name = printable(name)
    return '"' + "'" * name.lstrip().startswith(FORMULA_STARTS) + name.replace('"', '""') + '"'


def _numbers(scan: ScanEntry, plan: float, height: float) -> list[str]:
    if not (scan.transform and scan.station):
        return [""] * 7
    turn = nearest_rigid(np.diag([plan, plan, height, 1]) @ scan.transform)[:3, :3]
    with warnings.catch_warnings(action="ignore"):  # on its side, a scan's angles are not unique, but still right
        angles = Rotation.from_matrix(turn).as_euler("xyz", degrees=True)
    values = (*scan.station, *angles, None if scan.sigma is None else scan.sigma / plan)
    return ["" if value is None else f"{value:z.{DECIMALS}f}" for value in values]
