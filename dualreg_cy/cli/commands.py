"""What each command does. Each imports only what it needs, and returns its exit status."""

import json
import os
from argparse import Namespace
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.options import DeliveryOptions, Kind, LoadOptions, ReadOptions, RegisterOptions, SurveyOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.validation import checked_options, local_path
from dualreg_cy.report.models import SurveyReport

from . import printing
from .parsing import expanded
from .running import DONE, INTERRUPTED, NOT_GOOD, run


def _options(kind: type[Kind], given: Namespace) -> Kind:
    return checked_options(kind, {option.name: getattr(given, option.name, None) for option in fields(kind)})


def _path(text: str | None) -> Path | None:
    return None if text is None else local_path(text)


def _one(pattern: str) -> Path:
    if len(found := expanded([pattern])) > 1:
        raise InputError(f"{pattern}: it matches {len(found)} files, and one is wanted")
    return local_path(found[0])


def register(given: Namespace) -> int:
    from dualreg_cy.api.register import registered
    from dualreg_cy.delivery.pair import check_pair_outputs, deliver_pair
    from dualreg_cy.io.matrix import read_matrix

    source, target, output, html = _one(given.source), _one(given.target), _path(given.output), _path(given.html)
    check_pair_outputs([source, target], output, html)
    initial = given.initial and read_matrix(local_path(given.initial), accept_any_verdict=True)
    with printing.progress_bars():
        pair = registered(source, target, _options(RegisterOptions, given), initial)
        report = deliver_pair(pair, pair.original, output, html, given.force)
    printing.warn(report.warnings)
    if given.json:
        print(report.model_dump_json(indent=2, ensure_ascii=True))
    else:
        printing.pair(report, output, html)
    return DONE if report.verdict == "good" or (given.force and report.transform) else NOT_GOOD


def align(given: Namespace) -> int:
    given.fixed, given.exclude = expanded(given.fixed or ()), expanded(given.exclude or ())
    given.reference = given.reference and _one(given.reference)
    options, folder = _options(SurveyOptions, given), local_path(given.output)
    # A reference or fixed scan that was not listed again among the scans is still one of them.
    named = [path for path in (options.reference, *options.fixed) if path and os.path.isfile(path)]  # noqa: PTH113
    report = _align(expanded(given.scans) + named, folder, options, _options(DeliveryOptions, given))
    if given.json:
        print(report.model_dump_json(indent=2, ensure_ascii=True))
    else:
        printing.survey(report, folder)
    return _status(report)


def _align(paths: list[Any], folder: Path, options: SurveyOptions, delivery: DeliveryOptions) -> SurveyReport:
    from dualreg_cy.core.threads import thread_count
    from dualreg_cy.delivery.survey import deliver_survey, destination_for
    from dualreg_cy.io.las.decoded import keeping_decoded
    from dualreg_cy.io.scans import find_scans
    from dualreg_cy.steps.step import ThreadRunner
    from dualreg_cy.survey.driver import align_scans

    runner = ThreadRunner(thread_count(options.threads))
    with printing.progress_bars(), keeping_decoded():
        scans = find_scans(paths, options)
        destination = destination_for(scans, folder, delivery, options)
        report = deliver_survey(align_scans(scans, options, runner), destination, runner)
    printing.warn(report.warnings)
    return report


def _status(report: SurveyReport) -> int:
    return DONE if all(scan.placed for scan in report.scans) and report.accuracy.passed is not False else NOT_GOOD


def transform(given: Namespace) -> int:
    from dualreg_cy.api.export import transform_file

    options, output = _options(LoadOptions, given), local_path(given.output)
    source, matrix, target = ScanSource.of(_one(given.input), "", options), _path(given.matrix), _path(given.target)
    with printing.progress_bars():
        warnings = transform_file(source, output, matrix, given.scan, target, options.crs, given.force)
    printing.warn(warnings)
    printing.written([output])
    return DONE


def info(given: Namespace) -> int:
    """Describes each file. One that cannot be read does not hide the others."""
    from dualreg_cy.io.info import describe_file

    options, found = _options(ReadOptions, given), list[dict[str, Any]]()

    def describe(path: str) -> int:
        with printing.progress_bars():
            found.append(describe_file(local_path(path), options))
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


def demo(given: Namespace) -> int:
    from dualreg_cy.simulation.demo import describe_errors, write_site

    (truth, options), folder = write_site(local_path(given.output)), Path(given.output, "registered")
    report = _align(list(truth), folder, options, DeliveryOptions())
    printing.survey(report, folder)
    print(describe_errors(report, truth))
    return _status(report)
