"""Terminal output. Names are printed as text, never as markup."""

import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dualreg_cy.core.progress import shown_on
from dualreg_cy.core.text import counted, length, printable
from dualreg_cy.report.models import REPORT_FILES, REPORT_HTML, PairReport, SurveyReport
from dualreg_cy.report.summary import accuracy_lines

MAX_TABLE_ROWS = 15  # a larger survey lists only the first scans that need attention
MIN_NOTED_CHANGE = 0.01
_STYLES = {
    "good": "green",
    "checked": "green",
    "held": "green",
    "doubtful": "yellow",
    "unchecked": "yellow",
    "by order": "yellow",
}


def _say(text: object, style: str = "") -> None:
    Console(soft_wrap=True).print(Text(printable(text), style))


def progress_bars() -> AbstractContextManager[None]:
    if not sys.stderr.isatty():
        return nullcontext()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return shown_on(Progress(*columns, console=Console(stderr=True), transient=True))


def warn(messages: list[str]) -> None:
    for message in messages:
        print(f"warning: {printable(message)}", file=sys.stderr)


def written(paths: Sequence[Path | str]) -> None:
    """Files of one folder share a line."""
    folders: dict[Path, list[Path]] = {}
    for path in map(Path, paths):
        folders.setdefault(path.parent, []).append(path)
    for folder, own in folders.items():
        names = ", ".join(path.name for path in own)
        _say(f"wrote {own[0]}" if len(own) == 1 else f"wrote in {folder}{os.sep}: {names}")


def pair(report: PairReport, output: Path | None, html: Path | None) -> None:
    unit, is_good = report.length_unit, report.verdict == "good"
    cause = "" if is_good or not report.reasons else f": {report.reasons[0]}"
    _say(
        f"{report.verdict}: {report.source.name} onto {report.target.name}{cause}",
        "bold " + _STYLES.get(report.verdict, "red"),
    )
    for reason in report.reasons[bool(cause) :]:
        _say(f"  - {reason}")
    if report.transform:
        _say(
            f"{'' if is_good else 'the best pose that was found: '}overlap {report.overlap:.0%}, residual "
            f"{length(report.rmse, unit)}, moved {length(report.moved_distance, unit)} and {report.moved_deg:.3f}°"
        )
        if report.settings.scale:
            _say(f"scale {report.scale:.6g}")
        if is_good and (report.changed_share or 0) >= MIN_NOTED_CHANGE:
            _say(f"{report.changed_share:.0%} of what both clouds cover has changed; --html shows where")
        for weak in report.weak_directions:
            _say(f"weakly held: a {weak.kind} on the axis ({', '.join(f'{part:.2f}' for part in weak.axis)})")
        # All the digits, since a turn about a map's origin needs them; but none of a pose that must not be used.
        for row in report.transform if is_good else ():
            _say(" ".join(f"{value:23.15g}" for value in row))
    if output and not report.output:
        _say("no cloud was written" + (" (--force writes it)" if report.transform else ""))
    for path in filter(None, (output if report.output else None, output and output.with_suffix(".json"), html)):
        written([path])


def survey(report: SurveyReport, folder: Path) -> None:
    table = Table("scan", "status", "links", "residual", box=None)
    for scan in report.scans:
        status = scan.status
        if len(report.scans) <= MAX_TABLE_ROWS or (_STYLES.get(status) != "green" and table.row_count < MAX_TABLE_ROWS):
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
    for line, style in accuracy_lines(report):
        _say(line, style)
    placed = sum(scan.placed for scan in report.scans)
    _say(f"{placed} of {counted(len(report.scans), 'scan')} placed in the frame of {report.reference}", "bold")
    clouds = [folder / scan.output for scan in report.scans if scan.output and not scan.absent]
    written([*clouds, *filter(None, [report.merged]), *(folder / name for name in REPORT_FILES)])
    _say(f"report: {folder / REPORT_HTML}")


def facts(found: dict[str, Any], is_first: bool) -> None:
    if not is_first:
        _say("")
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
