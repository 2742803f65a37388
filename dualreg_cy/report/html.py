"""The one-file HTML reports. Every name reaches a page through Jinja's escaping, and none reaches its script."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dualreg_cy.core.geometry import move
from dualreg_cy.core.units import unit_symbol
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.pairwise.refine.residuals import HISTOGRAM_BINS
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.results.survey import Survey

from . import slice_drawings
from .advice import typical_rmse
from .mentions import WithoutFolders, advice_of, pieces_of
from .models import Histogram, PairReport, SurveyReport
from .pictures import Picture, colour, marked_plan, views
from .plans import plans_of
from .rows import RANKS, Rows
from .slices import Slices
from .text import counted, length, printable

# What fits on the first printed page. The rest follows after it.
FIRST_PAGE_ADVICE, FIRST_PAGE_POINTS = 5, 6
LISTED_LOOPS = 10


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"length_in": length, "counted": counted, "printable": printable, "bars": _bars}
    environment.globals |= {"ranks": RANKS, "drawn": slice_drawings}
    return environment


def _bars(histogram: Histogram) -> str:
    """An SVG path in a box as wide as there are bins, and 1 high."""
    tallest = max([1, *histogram.counts])
    return "M0 1" + "".join(f"V{1 - count / tallest:.2f}h1" for count in histogram.counts) + "V1z"


def _heading(frame: Georeference) -> dict[str, Any]:
    code = frame.crs and frame.crs.to_authority(min_confidence=100)
    plan, height = map(unit_symbol, frame.metres_per_unit) if frame.metres_per_unit else ("units", "units")
    return {
        "date": datetime.now().astimezone(),
        "crs": frame.crs and frame.crs.name + (f" ({':'.join(code)})" if code else ""),
        "coordinate_unit": frame.unit_names if frame.metres_per_unit else "not declared",
        "axis_units": (plan, plan, height),
    }


def pair_page(pair: Registration, report: PairReport) -> str:
    source, target = pair.previews
    frames = pair.source.frame, pair.target.frame
    before = source / frames[0].scale + (
        frames[0].centre * frames[0].axis_scales - frames[1].centre * frames[1].axis_scales
    )
    colours = [colour(1), colour(0)]
    pose = pair.working_pose
    after = views([move(source, pose), target.astype(float)], colours) if pose is not None else []
    changed = None
    if len(pair.changed_points):
        changed = marked_plan(target.astype(float), move(pair.changed_points, frames[1].working_from_file))
    as_given = views([before, target.astype(float)], colours, with_sections=False)[0]
    paths = [pair.source.path, pair.target.path, report.output]
    return (
        _templates()
        .get_template("pair.html")
        .render(
            _heading(pair.target.georeference or Georeference()),
            report=report,
            plain=WithoutFolders(Path(path) for path in paths if path),
            warnings=report.warnings,
            before=as_given,
            after=after,
            changed=changed,
            colours=colours,
            script=None,
        )
    )


def survey_view(survey: Survey) -> Picture:
    """A plan with each scan in its own colour."""
    details, order = survey._details, {scan.name: place for place, scan in enumerate(survey._details.scans)}
    clouds = [move(details.overviews[number].view.probes, pose) for number, pose in details.working_poses.items()]
    return views(clouds, [colour(order[details.usable[number].name]) for number in details.working_poses], False)[0]


def survey_page(
    survey: Survey,
    report: SurveyReport,
    rows: Rows,
    slices: Mapping[str, Sequence[Slices]],
    changes: Sequence[str],
    paths: Sequence[Path],
) -> str:
    """`slices` are by the links' anchors: as delivered, and for a dropped link also at its own pose."""
    details, anchors = survey._details, {row.name: row.id for row in rows.scans}
    plain = WithoutFolders([*paths, *(scan.path for scan in details.scans)])
    in_use = [link for link in report.links if link.status in ("used", "confirmed")]
    script = (files(__package__) / "templates/survey.js").read_text(encoding="utf-8")
    context: dict[str, Any] = {
        "report": report,
        "rows": rows,
        "anchors": anchors,
        "plain": plain,
        "advice": advice_of(report.findings, rows, plain),
        "first_advice": FIRST_PAGE_ADVICE,
        "first_points": FIRST_PAGE_POINTS,
        "changes": [pieces_of(printable(line), anchors) for line in changes],
        "stale_warnings": report.warnings[: len(report.stale)],
        "warnings": report.warnings[len(report.stale) :],
        "in_use": in_use,
        "typical_rmse": typical_rmse(report.links) or None,
        "worst_loops": sorted(report.loops, key=lambda loop: -loop.misclosure)[:LISTED_LOOPS],
        "plans": plans_of(survey, rows),
        "slices": {
            anchor: [slice_drawings.slice_drawing(one, details.is_metric) for one in own]
            for anchor, own in slices.items()
        },
        "pooled": _pooled([link.residuals for link in in_use]) if in_use else None,
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    frame = replace(details.datum.georeference, metres_per_unit=report.metres_per_unit)
    return _templates().get_template("survey.html").render(context | _heading(frame))


def _pooled(histograms: list[Histogram]) -> Histogram:
    """All links' residuals in one histogram, each bin's count spread evenly over its width."""
    span = float(np.median([histogram.span for histogram in histograms]))
    edges = np.linspace(-1, 1, HISTOGRAM_BINS + 1)
    common = np.concatenate([[-np.inf], edges[1:-1] * span, [np.inf]])
    counts = sum(np.diff(np.interp(common, edges * one.span, np.cumsum([0, *one.counts]))) for one in histograms)
    return Histogram(span=span, counts=np.rint(counts).astype(int).tolist())
