"""The export stage: a pair's registered cloud and its reports."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dualreg_cy.core.cloud import Cloud, PathArg
from dualreg_cy.io.atomic import refuse_overwriting, write_text
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import check_output, write_moved
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.report.html import pair_page
from dualreg_cy.report.models import PairReport
from dualreg_cy.report.pair import pair_report
from dualreg_cy.results.survey import ScanFile

from .earlier_files import keep_foreign_file
from .scan_files import as_registered


def check_pair_outputs(inputs: Sequence[PathArg], output: Path | None, html: Path | None) -> None:
    """Called before any work, so that a slip costs no time."""
    clouds = [check_output(output), output.with_suffix(".json")] if output else []
    refuse_overwriting(clouds + ([html] if html else []), inputs)


def export_pair(
    pair: Registration,
    output: Path | None,
    html: Path | None,
    force: bool,
    original: ScanFile | Cloud,
    title: str | None = None,
) -> PairReport:
    """Writes the cloud only if the verdict is good, or with `force`. Writes its report beside it either way.

    `original` is the source, as it was before it was loaded.
    """
    source, target = pair.source, pair.target
    check_pair_outputs([facts.path or facts.name for facts in (source, target)], output, html)
    written, notes = None, []
    if output and np.isfinite(pair.transform).all() and (pair.verdict == "good" or force):
        files, cloud = ([], original) if isinstance(original, Cloud) else ([original], original.path)
        with as_registered(files, output):
            written, notes = output, keep_foreign_file(output)
            notes += write_moved(cloud, output, pair.transform, target.georeference or Georeference())
    elif output and output.exists():
        notes = [f"{output}: this file is not from this run, and was left as it is"]
    report = pair_report(replace(pair, title=title or pair.title), written, notes)
    if output:
        write_text(output.with_suffix(".json"), report.model_dump_json(indent=2) + "\n")
    if html:
        write_text(html, pair_page(pair, report))
    return report
