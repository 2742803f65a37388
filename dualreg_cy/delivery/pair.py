"""The export stage of a pair: its registered cloud and its reports."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.validation import local_path
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import Placed, check_output
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.report.html import pair_page
from dualreg_cy.report.models import PairReport, with_warnings
from dualreg_cy.report.pair import pair_report

from .cloud import files_of, write_as_registered
from .outputs import refuse_overwriting
from .superseded import PASSED
from .transaction import Delivery


def check_pair_outputs(inputs: Sequence[PathArg], output: PathArg | None, html: PathArg | None) -> None:
    beside = [check_output(local_path(output)), Path(output).with_suffix(".json")] if output else []
    refuse_overwriting(beside + ([local_path(html)] if html else []), inputs)


def deliver_pair(
    pair: Registration, source: ScanSource, output: PathArg | None, html: PathArg | None, force: bool
) -> PairReport:
    """Writes the `source` at its pose if the verdict is good, or with `force`. Writes the reports either way."""
    inputs = [*files_of([source]), *filter(None, [pair.target.path])]
    check_pair_outputs(inputs, output, html)
    output, html = Path(output) if output else None, Path(html) if html else None
    json = output and output.with_suffix(".json")
    reports, written, warnings = [path for path in (html, json) if path], None, []
    with Delivery(inputs) as delivery:
        if output and np.isfinite(pair.transform).all() and (pair.verdict == "good" or force):
            scans, frame = [Placed(source, pair.transform)], pair.target.georeference or Georeference()
            written, warnings = output, delivery.write(output, partial(write_as_registered, scans, frame, False, force))
        elif output and delivery.is_ours(output):
            delivery.supersede([output, *reports], PASSED)  # or it would lie beside a report that denies it
        elif output and output.exists():
            warnings = [f"{output.name}: this file is not from this run, and was left as it is"]
        report = pair_report(pair, written, warnings + delivery.foreseen_warnings(reports))
        if html:
            delivery.write_text(html, pair_page(pair, report))
        if json:
            delivery.write_text(json, report.model_dump_json(indent=2) + "\n")
        return with_warnings(report, delivery.commit())
