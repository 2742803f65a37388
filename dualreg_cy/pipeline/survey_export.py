"""The export stage of a survey: a cloud for each placed scan, the merged cloud, and the reports."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.progress import tracking
from dualreg_cy.io.atomic import refuse_overwriting, write_text
from dualreg_cy.io.field_names import unused_name
from dualreg_cy.io.identity import relative
from dualreg_cy.io.writing import Placed, check_output, output_stem, write_merged, write_moved
from dualreg_cy.report.changes import changes_since
from dualreg_cy.report.html import survey_page
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.report.poses import POSES_CSV, poses_table
from dualreg_cy.report.rows import rows_of
from dualreg_cy.report.survey import survey_report
from dualreg_cy.report.text import printable
from dualreg_cy.results.survey import ScanFile, Survey

from .earlier_files import keep_foreign_file, last_report, real_paths, reported_clouds, stale_clouds
from .scan_files import as_registered, rough_seconds
from .slice_steps import slice_weakest_links
from .steps import Runner, Step, all_succeeded, key_of

REPORT_JSON, REPORT_HTML = "report.json", "report.html"
REPORT_FILES = (POSES_CSV, REPORT_JSON, REPORT_HTML)


@dataclass(frozen=True)
class Destination:
    """Where a survey's files go."""

    folder: Path
    clouds: dict[str, Path]  # by the scans' names
    merged: Path | None
    force: bool  # also write unplaced scans, where there is a guess


def destination_for(
    scans: Sequence[ScanFile],
    folder: Path,
    ending: str,
    merged: Path | None,
    force: bool,
    taken: dict[str, str] | None = None,
) -> Destination:
    """Each scan's output, under its stem; where stems clash, under its whole name.

    `taken` keeps earlier stems. That of an absent scan is not given away while its cloud exists.
    """
    if os.path.exists(folder) and not folder.is_dir():  # noqa: PTH110
        raise InputError(f"{folder}: the output must be a folder")
    plain = {scan.name: output_stem(scan.path) + ("" if scan.part is None else f"_{scan.part + 1}") for scan in scans}
    # Early states hold stems that end in .copc.
    taken = {name: output_stem(Path(f"{stem}.laz")) for name, stem in (taken or {}).items()}
    stems = {name: s for name, s in taken.items() if name in plain or (folder / f"{s}.{ending}").exists()}
    lowered = [stem.lower() for stem in plain.values()]
    for name in sorted(plain.keys() - stems.keys(), key=lambda name: (lowered.count(plain[name].lower()), name)):
        stem = plain[name] if lowered.count(plain[name].lower()) == 1 else name.translate(str.maketrans("/.#", "___"))
        stems[name] = unused_name(stem, stems.values(), max_bytes=240)
    outputs = {scan.name: check_output(folder / f"{stems[scan.name]}.{ending}") for scan in scans}
    others = [*(folder / name for name in REPORT_FILES), *([check_output(merged)] if merged else [])]
    refuse_overwriting([*outputs.values(), *others], [scan.path for scan in scans])
    return Destination(folder, outputs, merged, force)


def export_survey(
    survey: Survey, to: Destination, runner: Runner, notes: Sequence[str] = (), is_job: bool = False
) -> tuple[SurveyReport, list[str]]:
    """Returns the report, and for a job what is new since its last run. `notes` join the report's warnings."""
    poses = survey.poses | (survey._details.guesses if to.force else {})
    written = {name: path for name, path in to.clouds.items() if name in poses}
    placed = {
        scan: Placed(scan.path, scan.part, poses[scan.name]) for scan in survey._details.scans if scan.name in poses
    }
    steps = [_export_step(survey, {scan: one}, written[scan.name], False) for scan, one in placed.items()]
    if to.merged:
        steps.append(
            _export_step(survey, {s: one for s, one in placed.items() if s.name in survey.poses}, to.merged, True)
        )
    last = last_report(to.folder / REPORT_JSON)
    reported, notes = reported_clouds(last, to.folder), [*notes, *keep_foreign_file(to.folder / POSES_CSV)]
    is_unmoved = {path: np.array_equal(poses[name], np.eye(4)) for name, path in written.items()}
    outputs = [*written.values(), *filter(None, [to.merged])]
    for path in outputs:
        if not real_paths([path]) <= reported:
            notes += keep_foreign_file(path, is_unmoved.get(path, False))
    notes += [note for found in all_succeeded(runner.run(steps)) for note in found]
    notes += [
        f"{written[name]}: its scan is unplaced, and was written at a guessed pose because of force"
        for name in survey.unplaced
        if name in written
    ]
    stale = stale_clouds(to.folder, reported, outputs + [scan.path for scan in survey._details.scans])
    report = _with_stale(survey_report(survey, written, to.merged, notes), stale, to)
    changes = changes_since(last, report) if is_job else []
    with tracking("Drawing the report", None, "steps"):
        rows = rows_of(report, survey._details.shared.scales.voxel)
        slices = slice_weakest_links(survey, rows.links, runner)
        page = survey_page(survey, report, rows, slices, changes, [*outputs, *stale, *survey._details.lists])
    write_text(to.folder / POSES_CSV, poses_table(report))
    write_text(to.folder / REPORT_HTML, page)
    write_text(to.folder / REPORT_JSON, report.model_dump_json(indent=2) + "\n")
    return report, changes


def _with_stale(report: SurveyReport, stale: list[Path], to: Destination) -> SurveyReport:
    unplaced = {to.clouds[scan.name].stem for scan in report.scans if not scan.placed}
    current = {Path(scan.output).stem: scan.output for scan in report.scans if scan.output}
    names, warnings = [relative(path, to.folder.resolve()) for path in stale], []
    for name, path in zip(names, stale, strict=True):
        if path.stem in current:
            cause = f"its scan is now written as {current[path.stem]}"
        else:
            cause = "its scan is now unplaced" if path.stem in unplaced else "no scan of this run belongs to it"
        shown = os.path.normpath(to.folder / name)
        warnings.append(printable(f"{shown} is stale: it is from an earlier run, maybe in another frame, and {cause}"))
    return report.model_copy(update={"stale": list(map(printable, names)), "warnings": warnings + report.warnings})


def _export_step(survey: Survey, scans: dict[ScanFile, Placed], output: Path, is_merge: bool) -> Step[list[str]]:
    """Its result is the warnings."""
    georeference, first = survey._details.datum.georeference, next(iter(scans.values()))
    if is_merge:
        write = partial(write_merged, list(scans.values()), output, georeference)
    else:
        write = partial(write_moved, first.source, output, first.transform, georeference, first.scan)
    contents = [(scan.key, placed.transform.tolist()) for scan, placed in scans.items()]
    key = key_of("export", output.name, contents, georeference, is_merge)
    work = partial(_write_as_registered, list(scans), output, write)
    return Step("export", output.name, key, work, (), sum(map(rough_seconds, scans)), output=output)


def _write_as_registered(scans: list[ScanFile], output: Path, write: Callable[[], list[str]]) -> list[str]:
    with as_registered(scans, output):
        return write()
