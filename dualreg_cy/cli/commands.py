"""What each command does. Each returns its exit status."""

import json
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.settings import PairSettings, Settings, SurveySettings
from dualreg_cy.core.threads import thread_count
from dualreg_cy.core.validation import checked
from dualreg_cy.io.atomic import refuse_overwriting
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.stated import overruled_crs, stated_georeference
from dualreg_cy.io.info import describe_file
from dualreg_cy.io.las.decoded import keeping_decoded
from dualreg_cy.io.matrix import read_matrix
from dualreg_cy.io.reading import open_cloud, regular_file
from dualreg_cy.io.writing import Placed, write_merged, write_moved
from dualreg_cy.pipeline.datum import pinned_scans
from dualreg_cy.pipeline.pair import run_pair
from dualreg_cy.pipeline.pair_export import check_pair_outputs, export_pair
from dualreg_cy.pipeline.reported_poses import frame_of, frame_of_pair, read_survey_report, reported_poses
from dualreg_cy.pipeline.scan_files import find_scans, stamp_of
from dualreg_cy.pipeline.steps import ThreadRunner
from dualreg_cy.pipeline.survey import align_scans
from dualreg_cy.pipeline.survey_export import destination_for, export_survey
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.results.survey import ScanFile

from . import printing
from .parsing import expanded
from .running import DONE, INTERRUPTED, NOT_GOOD, run

Chosen = TypeVar("Chosen", bound=Settings)


def _settings(kind: type[Chosen], given: Namespace) -> Chosen:
    return checked(
        kind, {name: getattr(given, "voxel" if name == "voxel_size" else name) for name in kind.model_fields}
    )


def register(given: Namespace) -> int:
    given.source, given.target = _one(given.source), _one(given.target)
    check_pair_outputs([given.source, given.target], given.output, given.html)
    initial = given.initial and read_matrix(given.initial, accept_any_verdict=True)
    original = ScanFile(given.source.name, given.source, stamp=stamp_of(given.source))  # a checksum would read it twice
    export = partial(
        export_pair, output=given.output, html=given.html, force=given.force, original=original, title=given.title
    )
    with printing.progress_bars():
        threads = thread_count(given.threads)
        report = run_pair(
            given.source, given.target, _settings(PairSettings, given), initial, export, threads, given.crs
        )
    printing.warn(report.warnings)
    if given.json:
        print(report.model_dump_json(indent=2, ensure_ascii=True))
    else:
        printing.pair(report, given.output, given.html)
    return DONE if report.verdict == "good" or (given.force and report.transform) else NOT_GOOD


def align(given: Namespace) -> int:
    given.scans, given.fixed, given.exclude = expanded(given.scans), expanded(given.fixed), expanded(given.exclude)
    given.reference = given.reference and _one(given.reference)
    report = _align(given.scans, given.output, _settings(SurveySettings, given), given)
    if given.json:
        print(report.model_dump_json(indent=2, ensure_ascii=True))
    else:
        printing.survey(report, given.output)
    return _status(report)


def _status(report: SurveyReport) -> int:
    return DONE if all(scan.placed for scan in report.scans) and report.accuracy.passed is not False else NOT_GOOD


def _align(paths: list[Path], folder: Path, settings: SurveySettings, given: Namespace) -> SurveyReport:
    runner = ThreadRunner(thread_count(given.threads))
    with printing.progress_bars(), keeping_decoded():
        # A reference or fixed scan that was not listed again among the scans is still one of them.
        scans = find_scans(paths + [path for path in (given.reference, *given.fixed) if path and path.is_file()])
        destination = destination_for(scans, folder, given.format, given.merge, given.force)
        survey = align_scans(scans, pinned_scans(scans, given.reference, given.fixed), settings, runner)
        report, _ = export_survey(survey, destination, runner)
    printing.warn(report.warnings)
    return report


def transform(given: Namespace) -> int:
    cloud = _one(given.input)
    refuse_overwriting([given.output], filter(None, (given.matrix, given.target)))
    frame, notes = given.target and open_cloud(given.target).georeference, list[str]()
    if report := given.matrix and read_survey_report(given.matrix):
        placed, notes = reported_poses(report, given.matrix, regular_file(cloud), given.scan, given.force)
        frame = frame or frame_of(report)
    elif given.scan:
        raise InputError("--scan names a scan in a survey's report, and --matrix gives none")
    else:
        placed = [Placed(cloud, None, read_matrix(given.matrix, given.force) if given.matrix else np.eye(4))]
        if given.matrix and not (frame or given.crs):
            frame = frame_of_pair(given.matrix)
    if given.crs:
        # A matrix leads out of the input's frame, so what the input declares says nothing of the output.
        own = frame or (Georeference() if given.matrix else open_cloud(cloud).georeference)
        name = str(given.target or (given.matrix if report else cloud))
        frame, notes = stated_georeference(own, name, given.crs), notes + overruled_crs(own, name, given.crs)
    with printing.progress_bars():
        if len(placed) > 1:
            notes += write_merged(placed, given.output, frame)
        else:
            notes += write_moved(cloud, given.output, placed[0].transform, frame, placed[0].scan)
    printing.warn(notes)
    printing.written([given.output])
    return DONE


def info(given: Namespace) -> int:
    """A file that cannot be read does not hide the others."""
    found: list[dict[str, Any]] = []

    def describe(path: Path) -> int:
        with printing.progress_bars():
            found.append(describe_file(path))
        if not given.json:
            printing.facts(found[-1], is_first=len(found) == 1)
        return DONE

    files, statuses = expanded(given.files), set()
    for path in files:
        statuses.add(status := run("dualreg", partial(describe, path)))
        if status == INTERRUPTED:
            return status
    is_one = len(files) == 1 and files == given.files
    if given.json and (found or not is_one):
        print(json.dumps(found[0] if is_one else found, indent=2))
    return max(statuses)


def _one(path: Path) -> Path:
    if len(found := expanded([path])) > 1:
        raise InputError(f"{path}: it matches {len(found)} files, and one is wanted")
    return found[0]


def demo(given: Namespace) -> int:
    from dualreg_cy.simulation.demo import describe_errors, write_site

    (truth, settings), folder = write_site(given.output), given.output / "registered"
    defaults = Namespace(threads=None, reference=None, fixed=[], format="laz", merge=None, force=False)
    report = _align(list(truth), folder, settings, defaults)
    printing.survey(report, folder)
    print(describe_errors(report, truth))
    return _status(report)
