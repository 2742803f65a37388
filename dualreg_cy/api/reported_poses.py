"""Moves a file by the pose that a survey's report gives for it. People align thinned copies, then move originals."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform
from dualreg_cy.core.scan_source import ScanSource, split_name
from dualreg_cy.core.text import listed
from dualreg_cy.core.validation import checked
from dualreg_cy.io.applied_matrices import has_been_moved
from dualreg_cy.io.crs.georeference import Georeference, parse_wkt
from dualreg_cy.io.matrix import json_object
from dualreg_cy.io.reading import open_scan, regular_file
from dualreg_cy.io.scan_names import file_called, scans_called, stem_of, unknown_name
from dualreg_cy.io.writing import Placed
from dualreg_cy.report.models import PairReport, SurveyReport
from dualreg_cy.survey.entries import ScanEntry


def read_survey_report(path: Path) -> SurveyReport | None:
    """Reads a survey's report. Returns None if the file is something else, such as a matrix."""
    content = json_object(path)
    return checked(SurveyReport, content, str(path)) if "scans" in content else None


def frame_of_pair(path: Path) -> Georeference | None:
    """Returns the target's frame, if the file is a pair's report that declares one."""
    content = json_object(path)
    if "verdict" in content and (content.get("crs") or content.get("metres_per_unit")):
        return frame_of(checked(PairReport, content, str(path)))
    return None


def frame_of(report: SurveyReport | PairReport) -> Georeference:
    frame = Georeference.from_crs(parse_wkt(report.crs) if report.crs else None)
    return replace(frame, wkt=report.crs, metres_per_unit=report.metres_per_unit or frame.metres_per_unit)


def reported_poses(
    report: SurveyReport, where: Path, source: ScanSource, name: str | None, force: bool
) -> tuple[list[Placed], list[str]]:
    """Returns the pose of a file, or of each of its scans, and the warnings. `name` overrules the file's own."""
    if not (name or force) and has_been_moved(regular_file(source.label)):
        raise InputError(
            f"{source.label}: it has been moved already, and the poses are for the original; or use --force"
        )
    entries, notes = _entries_for(report, where, source, name)
    count, parts = len(open_scan(source).sensors()), [split_name(entry.name)[1] for entry in entries]
    if len(entries) == 1 and (count == 1 or parts == [None]):
        return [Placed(source, _pose(entries[0], where, force, notes))], notes
    if any(part is None or part >= count for part in parts):
        raise InputError(f"{source.label}: it holds fewer scans than {where} has of it; name one with --scan")
    if len(parts) < count:
        notes.append(f"{source.name}: of its {count} scans, the output holds only {listed([e.name for e in entries])}")
    pairs = zip(parts, entries, strict=True)
    return [Placed(replace(source, part=part), _pose(entry, where, force, notes)) for part, entry in pairs], notes


def _entries_for(
    report: SurveyReport, where: Path, source: ScanSource, name: str | None
) -> tuple[list[ScanEntry], list[str]]:
    """Finds a file's scans in a report: by the `name` given, else by the longest end of its path, else by its stem."""
    entries, parts = {scan.name: scan for scan in report.scans}, Path(os.path.abspath(source.label)).parts  # noqa: PTH100
    scans = [ScanSource(one, Path(split_name(one)[0])) for one in entries]
    spellings = [name] if name else [*("/".join(parts[start:]) for start in range(1, len(parts))), stem_of(source)]
    if not (wanted := next((one for one in spellings if scans_called(scans, one)), None)):
        raise unknown_name(f"{where} (--scan names a scan outright)", name or source.name, "scan", entries)
    found = [entries[scan.name] for scan in file_called(scans, wanted, f"{where} (--scan names a scan outright)")]
    is_by_stem = not name and wanted == stem_of(source)
    return found, [f"{source.name}: it is given the pose of {found[0].name}, which has the same stem"] * is_by_stem


def _pose(scan: ScanEntry, where: Path, force: bool, notes: list[str]) -> Floats:
    if scan.transform:
        notes += [f"{scan.name}: only the order of capture placed it; confirm its place"] * scan.by_order
        return as_transform(scan.transform, str(where))
    if not (force and scan.places):
        hint = "; --force applies its best guess" if scan.places else ""
        raise InputError(f"{where}: {scan.name} is not placed ({scan.reason}){hint}")
    notes.append(f"{scan.name}: it is unplaced, and was written at a guessed pose because of force")
    return as_transform(np.array(scan.places[0].transform), str(where))
