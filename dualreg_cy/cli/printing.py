"""Terminal output. Names are printed as text, never as markup."""

import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from dualreg_cy.core.progress import shown_on
from dualreg_cy.pipeline.survey_export import REPORT_HTML
from dualreg_cy.report.models import PairReport, SurveyReport
from dualreg_cy.report.text import counted, length, printable

MAX_TABLE_ROWS = 15  # a larger survey lists only the first scans that need attention
_STYLES = {"good": "green", "checked": "green", "held": "green", "doubtful": "yellow", "unchecked": "yellow"}


def _say(text: object, style: str = "") -> None:
    Console(soft_wrap=True).print(Text(printable(text), style))


def progress_bars() -> AbstractContextManager[None]:
    if not sys.stderr.isatty():
        return nullcontext()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    return shown_on(Progress(*columns, console=Console(stderr=True), transient=True))


def warn(messages: list[str]) -> None:
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr)


def pair(report: PairReport, output: Path | None) -> None:
    unit = report.length_unit
    _say(
        f"{report.verdict}: {report.source.name} onto {report.target.name}",
        "bold " + _STYLES.get(report.verdict, "red"),
    )
    for reason in report.reasons:
        _say(f"  - {reason}")
    if report.transform:
        _say(
            f"overlap {report.overlap:.0%}, residual {length(report.rmse, unit)}, "
            f"moved {length(report.moved_distance, unit)} and {report.moved_deg:.3f}°"
        )
        for weak in report.weak_directions:
            _say(f"weakly held: a {weak.kind} on the axis ({', '.join(f'{part:.2f}' for part in weak.axis)})")
        for row in report.transform:
            _say(" ".join(f"{value:23.15g}" for value in row))
    if output:
        cloud = (
            f"wrote {output}"
            if report.output
            else "no cloud was written" + (" (--force writes it)" if report.transform else "")
        )
        _say(f"{cloud}; the report is {output.with_suffix('.json')}")


def survey(report: SurveyReport, folder: Path) -> None:
    table = Table("scan", "status", "links", "residual", box=None)
    for scan in report.scans:
        status = "unplaced" if not scan.placed else "held" if scan.held else "checked" if scan.checked else "unchecked"
        if len(report.scans) <= MAX_TABLE_ROWS or (status.startswith("un") and table.row_count < MAX_TABLE_ROWS):
            table.add_row(
                Text(printable(scan.name)),
                Text(status, _STYLES.get(status, "red")),
                str(scan.links),
                length(scan.rmse, report.length_unit),
            )
    if table.rows:
        Console().print(table)
    for line in report.advice:
        _say(line)
    _accuracy(report)
    placed = sum(scan.placed for scan in report.scans)
    _say(f"{placed} of {counted(len(report.scans), 'scan')} placed in the frame of {report.reference}", "bold")
    _say(f"report: {folder / REPORT_HTML}")


def _accuracy(report: SurveyReport) -> None:
    accuracy, unit = report.accuracy, report.length_unit
    for role, residuals in (("control", accuracy.control), ("check", accuracy.check)):
        if residuals:
            _say(
                f"{counted(residuals.points, f'{role} point')}: RMSE {length(residuals.rmse_plan, unit)} in plan and "
                f"{length(residuals.rmse_height, unit)} in height, the worst {length(residuals.worst, unit)}"
            )
    if report.control or accuracy.tolerance:
        sigma, bound = length(accuracy.worst_sigma, unit), length(accuracy.bound_95, unit)
        _say(f"the largest station sigma is {sigma}, and the worst scan is within {bound} at 95 %")
    if accuracy.tolerance:
        outcome, style = ("met", "green") if accuracy.passed else ("not met", "red")
        _say(f"the tolerance of {length(accuracy.tolerance, unit)} is {outcome}", f"bold {style}")


def facts(found: dict[str, Any]) -> None:
    low, high = found["bounds"]["min"], found["bounds"]["max"]
    crs, units = found["crs"], found["units"]
    rows = {
        "file": found["file"],
        "format": found["format"],
        "points": f"{found['points']:,}" + (f" in {found['scans']} scans" if found["scans"] > 1 else ""),
        **{axis: f"{low[i]:.12g} to {high[i]:.12g}" for i, axis in enumerate("xyz")},
        "fields": ", ".join(found["fields"]) or "none",
        "CRS": crs["name"] + (f" (EPSG:{crs['epsg']})" if crs["epsg"] else "") if crs else "none",
        "units": ", heights in ".join(dict.fromkeys(filter(None, units.values()))) if units else "not declared",
    }
    for label, value in rows.items():
        _say(f"{label:8}{value}")
    warn(found["warnings"])
