"""The export stage: registered clouds and their reports, for the commands and the flows alike."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.threads import in_threads
from dualreg_cy.io.atomic import refuse_overwriting, write_text
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.field_names import unused_name
from dualreg_cy.io.writing import Placed, check_output, write_merged, write_moved
from dualreg_cy.report.html import pair_page, survey_page, survey_views
from dualreg_cy.report.models import PairReport, SurveyReport
from dualreg_cy.report.pair import pair_report
from dualreg_cy.report.pictures import Picture
from dualreg_cy.report.survey import survey_report

from .align import Survey
from .register import Registration
from .scan_files import ScanFile

REPORT_JSON, REPORT_HTML = "report.json", "report.html"


def check_pair_outputs(inputs: Sequence[PathArg], output: Path | None, html: Path | None) -> None:
    """Called before any work, so that a slip costs no time."""
    clouds = [check_output(output), output.with_suffix(".json")] if output else []
    refuse_overwriting(clouds + ([html] if html else []), inputs)


def deliver_pair(pair: Registration, output: Path | None, html: Path | None, force: bool) -> PairReport:
    """Writes the cloud only if the verdict is good, or with `force`. Writes its report beside it either way."""
    source, target = pair._details.source, pair._details.target
    check_pair_outputs([summary.path for summary in (source, target) if summary.path], output, html)
    written, notes = None, []
    if output and np.isfinite(pair.transform).all() and (pair.verdict == "good" or force):
        if source.path is None:
            raise InputError(f"{source.name}: only a cloud that was loaded from a file can be exported here")
        written, notes = output, write_moved(source.path, output, pair.transform, target.georeference or Georeference())
    elif output and output.exists():
        notes = [f"{output}: this file is from an earlier run, and was left as it is"]
    report = pair_report(pair, written, notes)
    if output:
        write_text(output.with_suffix(".json"), report.model_dump_json(indent=2) + "\n")
    if html:
        write_text(html, pair_page(pair, report))
    return report


def survey_outputs(
    scans: Sequence[ScanFile], folder: Path, ending: str, merged: Path | None, taken: dict[str, str] | None = None
) -> dict[str, Path]:
    """Each scan's output, under its stem; where stems clash, under its whole name. `taken` keeps earlier stems."""
    if os.path.exists(folder) and not folder.is_dir():  # noqa: PTH110
        raise InputError(f"{folder}: the output must be a folder")
    stems = {name: stem for name, stem in (taken or {}).items() if name in {scan.name for scan in scans}}
    plain = {scan.name: scan.path.stem + ("" if scan.part is None else f"_{scan.part + 1}") for scan in scans}
    lowered = [stem.lower() for stem in plain.values()]
    for name in sorted(plain.keys() - stems.keys(), key=lambda name: (lowered.count(plain[name].lower()), name)):
        stem = plain[name] if lowered.count(plain[name].lower()) == 1 else name.translate(str.maketrans("/.#", "___"))
        stems[name] = unused_name(stem, stems.values(), max_bytes=240)
    outputs = {scan.name: check_output(folder / f"{stems[scan.name]}.{ending}") for scan in scans}
    others = [folder / REPORT_JSON, folder / REPORT_HTML, *([check_output(merged)] if merged else [])]
    refuse_overwriting([*outputs.values(), *others], [scan.path for scan in scans])
    return outputs


def placed_scans(survey: Survey, force: bool = False) -> dict[str, Placed]:
    """With `force`, also the unplaced scans for which there is a guess."""
    poses = survey.poses | (survey._details.guesses if force else {})
    scans = [scan for scan in survey._details.scans if scan.name in poses]
    return {scan.name: Placed(scan.path, scan.part, poses[scan.name]) for scan in scans}


def deliver_survey(
    survey: Survey, folder: Path, outputs: dict[str, Path], merged: Path | None, force: bool, threads: int
) -> SurveyReport:
    placed, georeference = placed_scans(survey, force), survey._details.datum.georeference

    def write(name: str) -> list[str]:
        scan = placed[name]
        return write_moved(scan.path, outputs[name], scan.transform, georeference, scan.scan)

    notes = [note for found in in_threads("Exporting scans", write, list(placed), threads) for note in found]
    if merged:
        notes += write_merged(list(placed_scans(survey).values()), merged, georeference)
    return write_survey_reports(survey, folder, outputs, merged, force, notes)[0]


def write_survey_reports(
    survey: Survey, folder: Path, outputs: dict[str, Path], merged: Path | None, force: bool, notes: list[str]
) -> tuple[SurveyReport, Picture]:
    """Returns the report and its plan view."""
    written, notes = {name: outputs[name] for name in placed_scans(survey, force)}, list(notes)
    for name in survey.unplaced:
        if name in written:
            notes.append(f"{outputs[name]}: its scan is unplaced, and was written at a guessed pose because of force")
        elif outputs[name].exists():
            notes.append(f"{outputs[name]}: this file is from an earlier run; its scan is now unplaced")
    report, pictures = survey_report(survey, written, merged, notes), survey_views(survey)
    write_text(folder / REPORT_HTML, survey_page(survey, report, pictures))
    write_text(folder / REPORT_JSON, report.model_dump_json(indent=2) + "\n")
    return report, pictures[0]
