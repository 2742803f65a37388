"""The export stage of a survey: a cloud for each placed scan, the merged cloud, and the reports."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from dualreg_cy import __version__
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.options import DeliveryOptions, SurveyOptions
from dualreg_cy.core.progress import tracking
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.io.conversion.ranges import SharedRanges
from dualreg_cy.io.identity import identity
from dualreg_cy.io.reading import open_scan
from dualreg_cy.io.scans import with_checksum
from dualreg_cy.io.writing import Placed, check_output, shared_intensity
from dualreg_cy.report.changes import changes_since
from dualreg_cy.report.html import survey_page
from dualreg_cy.report.models import REPORT_FILES, REPORT_JSON, SurveyReport, with_warnings
from dualreg_cy.report.poses import poses_table
from dualreg_cy.report.survey import survey_report, with_absent
from dualreg_cy.steps.scan_steps import rough_seconds
from dualreg_cy.steps.step import Runner, Step, all_succeeded, key_of
from dualreg_cy.survey.entries import Accuracy, ScanEntry
from dualreg_cy.survey.result import AlignedSurvey

from .cloud import files_of, write_as_registered
from .outputs import output_stems, refuse_overwriting
from .record import WrittenFile
from .superseded import COMPLETE, PASSED
from .transaction import Delivery, write_staged

ENDINGS_THAT_DECLARE_INTENSITY = (".las", ".laz", ".e57")
STANDINGS = ("", COMPLETE, PASSED)  # the worst first


@dataclass(frozen=True)
class Destination:
    """Where a survey's files go."""

    folder: Path
    clouds: dict[str, Path]  # by the scans' names
    merged: Path | None
    force: bool  # also write unplaced scans, where there is a guess
    inputs: list[Path]


@dataclass(frozen=True)
class JobRun:
    """What a job adds to a delivery. A job also leaves in place the clouds that are up to date."""

    absent: Sequence[ScanEntry]  # from the last report: held scans that this run lacked, whose clouds stay
    warnings: Sequence[str]
    own_files: Mapping[str, str] = field(default_factory=dict)  # texts for `.dualreg`, by name


def destination_for(
    scans: Sequence[ScanSource],
    folder: Path,
    options: DeliveryOptions,
    survey_options: SurveyOptions,
    stems: Mapping[str, str] | None = None,
) -> Destination:
    """Names and checks all outputs. `stems` are those that scans already have, or that absent ones reserve."""
    if os.path.exists(folder) and not folder.is_dir():  # noqa: PTH110
        raise InputError(f"{folder}: the output must be a folder")
    named = output_stems(scans, stems or {})
    clouds = {name: check_output(folder / f"{stem}.{options.format}") for name, stem in named.items()}
    merged = check_output(options.merge) if options.merge else None
    inputs = files_of(scans) + [Path(path) for path in (survey_options.control, survey_options.picks) if path]
    outputs = [*clouds.values(), *(folder / name for name in REPORT_FILES), *filter(None, [merged])]
    refuse_overwriting(outputs, inputs, survey_folder=folder)
    return Destination(folder, clouds, merged, options.force, inputs)


def last_report(folder: Path) -> SurveyReport | None:
    try:
        return SurveyReport.model_validate_json((folder / REPORT_JSON).read_bytes())
    except (OSError, ValueError):
        return None


def deliver_survey(survey: AlignedSurvey, to: Destination, runner: Runner, job: JobRun | None = None) -> SurveyReport:
    absent, reports = job.absent if job else (), [to.folder / name for name in REPORT_FILES]
    held = [ScanSource(scan.name, to.folder / scan.output) for scan in absent if scan.output]
    with Delivery(to.inputs) as delivery:
        recorded, last = delivery.recorded_in(to.folder), last_report(to.folder)
        before = _standing(last.scans, last.accuracy) if last else ""
        is_worse = STANDINGS.index(_standing(with_absent(survey, absent), survey.accuracy)) < STANDINGS.index(before)

        placed = _placed_scans(survey, to.force, runner)
        outputs = {to.clouds[name]: [one] for name, one in placed.items()}
        if to.merged:
            outputs[to.merged] = [placed[name] for name in survey.poses] + [_as_delivered(one, survey) for one in held]
        warnings = _write_clouds(delivery, outputs, survey, to, runner, may_reuse=bool(job))
        warnings += [
            f"{name}: it is unplaced, and was written at a guessed pose because of force"
            for name in survey.unplaced
            if name in placed
        ]

        staying = [*delivery.current_in(to.folder), *reports, *files_of(held)]
        stale = _stale_files(to, _earlier_files(recorded, last), staying)
        delivery.supersede(to.folder / name for name in stale)
        if is_worse:
            delivery.supersede_all(before, filter(os.path.isfile, files_of(held)), reports)

        warnings = [*(job.warnings if job else ()), *warnings, *delivery.foreseen_warnings(reports)]
        moved = [f"{delivery.superseded_to(to.folder)}/{name}" for name in stale]
        report = survey_report(survey, {name: to.clouds[name] for name in placed}, to.merged, absent, moved, warnings)
        with tracking("Drawing the report", None, "steps"):
            page = survey_page(survey, report, changes_since(last, report) if job else [], runner)
        texts = poses_table(report), page, report.model_dump_json(indent=2) + "\n"
        for path, text in zip(reports, texts, strict=True):
            delivery.write_text(path, text, in_survey=True)
        for name, text in job.own_files.items() if job else ():
            delivery.write_own(to.folder, name, text)
        return with_warnings(report, delivery.commit())


def _standing(scans: Sequence[ScanEntry], accuracy: Accuracy) -> str:
    """A delivery is complete if every scan is placed. It has passed if it also met a tolerance."""
    if accuracy.passed is False or not all(scan.placed for scan in scans):
        return ""
    return PASSED if accuracy.passed else COMPLETE


def _placed_scans(survey: AlignedSurvey, with_guesses: bool, runner: Runner) -> dict[str, Placed]:
    guesses = {scan.name: np.array(scan.places[0].transform) for scan in survey.scans if scan.places and with_guesses}
    poses = survey.poses | guesses
    scans = [scan for scan in survey.prepared.given if scan.name in poses]
    bare = [scan for scan in scans if not scan.label.lower().endswith(ENDINGS_THAT_DECLARE_INTENSITY)]
    key = key_of("intensity", [(scan.key, scan.options) for scan in bare])
    steps = [Step("export", "the range of intensities", key, partial(_intensity_of, bare))] if len(bare) > 1 else []
    ranges = next((found for (found,) in all_succeeded(runner.run(steps))), None)
    return {scan.name: Placed(scan, poses[scan.name], ranges) for scan in scans}


def _intensity_of(scans: list[ScanSource]) -> tuple[SharedRanges | None]:
    """Returns the ranges in a tuple, since a store takes None for a result that it does not have."""
    return (shared_intensity(scans),)


def _as_delivered(cloud: ScanSource, survey: AlignedSurvey) -> Placed:
    """Places an absent scan's delivered cloud in the merged one. An E57 is in metres, whatever the survey's unit."""
    own, wanted = open_scan(cloud).georeference.metres_per_unit, survey.metres_per_unit
    plan, height = np.divide(own, wanted) if own and wanted else (1, 1)
    return Placed(with_checksum(cloud), np.diag([plan, plan, height, 1.0]))


def _write_clouds(
    delivery: Delivery,
    outputs: Mapping[Path, list[Placed]],
    survey: AlignedSurvey,
    to: Destination,
    runner: Runner,
    may_reuse: bool,
) -> list[str]:
    """Writes each output as a step of its own, and returns the warnings."""
    frame, steps, warnings = survey.datum.georeference, {}, []
    for output, scans in outputs.items():
        contents = [(one.scan.key, one.scan.options, one.transform.tolist(), one.intensity) for one in scans]
        recipe = key_of("export", __version__, output.name, contents, frame, is_merge := output == to.merged)
        if may_reuse and (earlier := delivery.reuse(output, recipe)) is not None:
            warnings += earlier
            continue
        staged, write = (
            delivery.staged(output).absolute(),
            partial(write_as_registered, scans, frame, is_merge, to.force),
        )
        seconds, work = sum(rough_seconds(one.scan) for one in scans), partial(write_staged, staged, output, write)
        steps[output, recipe] = Step("export", output.name, key_of("export", str(staged)), work, (), seconds)
    wanted = list(steps.values())
    outcomes = runner.run(wanted)
    for (output, recipe), written in zip(steps, all_succeeded(outcomes), strict=True):
        delivery.add(output, written, identity(output.parent) == identity(to.folder), recipe)
        warnings += written[output.name].warnings
    return warnings


def _earlier_files(record: Mapping[str, WrittenFile], last: SurveyReport | None) -> set[str]:
    """Returns the names of the last delivery's files at the top of its folder. Early releases kept no record."""
    names: list[str | None] = [name for name, file in record.items() if file.in_survey]
    if last and not names:
        names = [*last.stale, last.merged and Path(last.merged).name]
    names += [scan.output for scan in last.scans] if last else []
    return {name for name in names if name and Path(name).name == name}


def _stale_files(to: Destination, earlier: set[str], staying: list[Path]) -> list[str]:
    """Returns those of an earlier delivery's files that are still there, and that this one neither has nor reads."""
    kept = set(map(identity, [*staying, *to.inputs]))
    return sorted(name for name in earlier if os.path.isfile(path := to.folder / name) and identity(path) not in kept)  # noqa: PTH113
