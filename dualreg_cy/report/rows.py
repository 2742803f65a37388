"""A survey's scans, links and control points as the page lists them: each with an anchor and a status, worst first."""

import math
from dataclasses import dataclass
from typing import Literal

from dualreg_cy.survey.entries import ControlEntry, LinkEntry, ScanEntry

from .models import SurveyReport

Level = Literal["bad", "doubt", "good", "idle"]
RANKS: dict[Level, int] = {"bad": 3, "doubt": 2, "good": 1, "idle": 0}
_SCAN_LEVELS: dict[str, Level] = {"unplaced": "bad", "by order": "doubt", "unchecked": "doubt"}


@dataclass(frozen=True, eq=False)
class ScanRow:
    id: str
    entry: ScanEntry
    number: int | None  # in a merged cloud
    name: str
    place: list[float] | None
    status: str
    level: Level


@dataclass(frozen=True, eq=False)
class LinkRow:
    id: str
    entry: LinkEntry
    ends: tuple[str, str]
    status: str
    level: Level


@dataclass(frozen=True, eq=False)
class ControlRow:
    id: str
    entry: ControlEntry
    name: str
    place: list[float] | None
    miss: float | None
    level: Level


@dataclass(frozen=True)
class Rows:
    scans: list[ScanRow]
    links: list[LinkRow]
    control: list[ControlRow]


def rows_of(report: SurveyReport) -> Rows:
    numbers = {scan.name: number for number, scan in enumerate((scan for scan in report.scans if scan.placed), 1)}
    scans = []
    for place, scan in enumerate(report.scans):
        status = scan.status
        level = _SCAN_LEVELS.get(status, "good")
        scans.append(ScanRow(f"scan-{place}", scan, numbers.get(scan.name), scan.name, scan.station, status, level))
    named = {frozenset(finding.scans) for finding in report.findings if finding.kind in ("link", "blunder")}
    links = [
        _link_row(f"link-{place}", link, frozenset((link.source, link.target)) in named)
        for place, link in enumerate(report.links)
    ]
    control = [_control_row(f"point-{place}", one, report) for place, one in enumerate(report.control)]
    return Rows(
        sorted(scans, key=lambda row: (-RANKS[row.level], -(row.entry.sigma or 0))),
        sorted(links, key=lambda row: (-RANKS[row.level], -_misfit(row.entry))),
        sorted(control, key=lambda row: (row.miss is None, -RANKS[row.level], -(row.miss or 0))),
    )


def _misfit(link: LinkEntry) -> float:
    return math.hypot(link.rmse or 0, link.disagreement or 0)


def _link_row(anchor: str, link: LinkEntry, is_named: bool) -> LinkRow:
    ends = link.source, link.target
    if link.status == "rejected":
        return LinkRow(anchor, link, ends, "dropped", "bad")
    if link.status == "unused":
        return LinkRow(anchor, link, ends, "not used", "idle")
    if link.flaw or is_named:
        return LinkRow(anchor, link, ends, link.flaw or "flagged", "doubt")
    return LinkRow(anchor, link, ends, "good" if link.status == "used" else "confirmed", "good")


def _control_row(anchor: str, entry: ControlEntry, report: SurveyReport) -> ControlRow:
    miss, tolerance = entry.distance if entry.residual else None, report.accuracy.tolerance
    level: Level = "idle" if miss is None else "good"
    if entry.role == "rejected" or (tolerance and entry.exceeds(tolerance)):
        level = "bad"
    elif tolerance and miss and miss > tolerance:
        level = "doubt"
    return ControlRow(anchor, entry, entry.name, entry.position, miss, level)
