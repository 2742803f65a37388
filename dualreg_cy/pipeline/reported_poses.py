"""Moves a file by the pose that a survey's report gives for it. People align thinned copies, then move originals."""

import json
import os
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform
from dualreg_cy.core.validation import checked
from dualreg_cy.io.crs.georeference import Georeference, parse_wkt
from dualreg_cy.io.reading import named_errors, open_cloud, regular_file
from dualreg_cy.io.writing import Placed, output_stem
from dualreg_cy.report.models import PairReport, ScanEntry, SurveyReport
from dualreg_cy.survey.control.readings import listed

from .earlier_files import is_our_output
from .scan_files import unknown_scan

MAX_REPORT_BYTES = 512 << 20  # ten thousand scans give less


def read_survey_report(path: Path) -> SurveyReport | None:
    """None if the file is something else, such as a matrix."""
    content = _json_object(path)
    return checked(SurveyReport, content, str(path)) if "scans" in content else None


def frame_of_pair(path: Path) -> Georeference | None:
    """That of the target, if the file is a pair's report that declares one."""
    content = _json_object(path)
    if "verdict" in content and (content.get("crs") or content.get("metres_per_unit")):
        return frame_of(checked(PairReport, content, str(path)))
    return None


def _json_object(path: Path) -> dict[str, Any]:
    if regular_file(path).stat().st_size > MAX_REPORT_BYTES:
        return {}
    try:
        with named_errors(path):
            content = json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def frame_of(report: SurveyReport | PairReport) -> Georeference:
    frame = Georeference.from_crs(parse_wkt(report.crs) if report.crs else None)
    return replace(frame, wkt=report.crs, metres_per_unit=report.metres_per_unit or frame.metres_per_unit)


def reported_poses(
    report: SurveyReport, where: Path, cloud: Path, name: str | None, force: bool
) -> tuple[list[Placed], list[str]]:
    """For the file `cloud`, or each of its several scans, and the warnings. `name` overrules the file's own."""
    if not (name or force) and is_our_output(cloud):
        raise InputError(f"{cloud}: it has been moved already, and the poses are for the original; or use --force")
    entries, notes = _entries_for(report, where, cloud, name)
    count, parts = len(open_cloud(cloud).sensors()), [_split(entry.name)[1] for entry in entries]
    if len(entries) == 1 and (count == 1 or parts == [None]):
        return [Placed(cloud, None, _pose(entries[0], where, force, notes))], notes
    if any(part is None or part >= count for part in parts):
        raise InputError(f"{cloud}: it holds fewer scans than {where} has of it; name one with --scan")
    if len(parts) < count:
        notes.append(f"{cloud}: of its {count} scans, the output holds only {listed([one.name for one in entries])}")
    pairs = zip(parts, entries, strict=True)
    return [Placed(cloud, part, _pose(entry, where, force, notes)) for part, entry in pairs], notes


def _split(name: str) -> tuple[str, int | None]:
    """A scan's file, and its place among that file's several."""
    file, _, number = name.rpartition("#")
    return (file, int(number) - 1) if file and number.isdecimal() and int(number) else (name, None)


def _entries_for(report: SurveyReport, where: Path, cloud: Path, name: str | None) -> tuple[list[ScanEntry], list[str]]:
    files: dict[str, list[ScanEntry]] = {}
    for scan in report.scans:
        files.setdefault(_split(scan.name)[0], []).append(scan)
    if name:
        if not (found := [scan for scan in report.scans if scan.name == name] or files.get(name)):
            raise unknown_scan(f"{where}: no scan is called {name!r}", (scan.name for scan in report.scans))
        return found, []
    whole = Path(os.path.abspath(cloud)).as_posix()  # noqa: PTH100
    if same := [file for file in files if whole.endswith(f"/{file}")]:
        return files[max(same, key=len)], []
    alike = [file for file in files if output_stem(Path(PurePosixPath(file).name)) == output_stem(cloud)]
    if len(alike) != 1:
        cause = (
            f"{where}: {'several scans are' if alike else 'no scan is'} called like {cloud.name}; name one with --scan"
        )
        raise unknown_scan(cause, alike or files)
    return files[alike[0]], [f"{cloud}: it is given the pose of {alike[0]}, which has the same stem"]


def _pose(scan: ScanEntry, where: Path, force: bool, notes: list[str]) -> Floats:
    if scan.transform:
        notes += [f"{scan.name}: only the order of capture placed it; confirm its place"] * scan.by_order
        return as_transform(scan.transform, str(where))
    if not (force and scan.places):
        hint = "; --force applies its best guess" if scan.places else ""
        raise InputError(f"{where}: {scan.name} is not placed ({scan.reason}){hint}")
    notes.append(f"{scan.name}: it is unplaced, and was written at a guessed pose because of force")
    return as_transform(np.array(scan.places[0].transform), str(where))
