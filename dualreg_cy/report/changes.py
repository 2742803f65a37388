"""What is new in a job's report since that of its last run."""

import math

from dualreg_cy.core.text import counted, length, listed

from .models import SurveyReport

MIN_MOVE = 5e-5  # what rounds to 0.1 mm


def _line(label: str, names: list[str]) -> list[str]:
    return [f"{label}: {listed(names)}."] if names else []


def changes_since(last: SurveyReport | None, report: SurveyReport) -> list[str]:
    if last is None:
        return [f"There is no earlier report, so all is new: {counted(len(report.scans), 'scan')}."]
    before, now = ({scan.name: scan for scan in one.scans} for one in (last, report))
    kept = [(before[name], scan) for name, scan in now.items() if name in before]
    lines = _line("New", [name for name in now if name not in before])
    lines += _line("Changed on disk", [new.name for old, new in kept if old.sha256 != new.sha256 and not new.absent])
    lines += _line("No longer in the survey", [name for name in before if name not in now])
    lines += _line("Absent, and still held", [new.name for old, new in kept if new.absent and not old.absent])
    lines += _line("Now placed", [new.name for old, new in kept if new.placed and not old.placed])
    lines += _line("No longer placed", [new.name for old, new in kept if old.placed and not new.placed])
    plan, height = report.metres_per_unit or (1, 1)
    moves = {
        new.name: math.hypot(*(size * (b - a) for size, a, b in zip((plan, plan, height), *ends, strict=True)))
        for old, new in kept
        if old.station and new.station and (ends := (old.station, new.station))
    }
    if moved := sorted((name for name in moves if moves[name] >= MIN_MOVE), key=moves.__getitem__):
        most = length(moves[moved[-1]], report.length_unit)
        lines.append(f"{counted(len(moved), 'earlier station')} moved, {moved[-1]} the most, by {most}.")
    elif lines and moves:
        lines.append("No earlier station moved.")
    if last.crs != report.crs:
        lines.append("The coordinate system has changed.")
    if report.accuracy.passed not in (None, last.accuracy.passed):
        lines.append(f"The tolerance is now {'met' if report.accuracy.passed else 'not met'}.")
    return lines or ["Nothing is new, and no station moved."]
