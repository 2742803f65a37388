"""The one-file HTML reports. Every name reaches a page through Jinja's escaping, and none reaches its script."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dualreg_cy.core.geometry import move
from dualreg_cy.core.text import counted, length, printable
from dualreg_cy.core.units import unit_symbol
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.pairwise.refine.residuals import HISTOGRAM_BINS
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.steps.step import Runner
from dualreg_cy.survey.checks import typical_rmse
from dualreg_cy.survey.entries import Histogram
from dualreg_cy.survey.result import AlignedSurvey

from . import slice_drawings
from .mentions import advice_of, pieces_of
from .models import PairReport, SurveyReport
from .pictures import Picture, colour, marked_plan, views
from .plans import plans_of
from .rows import RANKS, rows_of
from .slice_steps import slice_weakest_links

# What fits on the first printed page. The rest follows after it.
FIRST_PAGE_ADVICE, FIRST_PAGE_POINTS = 5, 6
LISTED_LOOPS = 10
PAIR_COLOURS = [colour(1), colour(0)]  # of the source and the target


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
    """Returns an SVG path in a box as wide as there are bins, and 1 high."""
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


def _pair_views(pair: Registration, is_moved: bool, with_sections: bool) -> list[Picture]:
    """Draws both clouds, with the source at its new pose or where it arrived."""
    (source, target), (ours, theirs) = pair.previews, (pair.source.frame, pair.target.frame)
    if is_moved and pair.working_pose is not None:
        placed = move(source, pair.working_pose)
    else:
        placed = source / ours.scale + (ours.centre * ours.axis_scales - theirs.centre * theirs.axis_scales)
    return views([placed, target.astype(float)], PAIR_COLOURS, with_sections)


def pair_page(pair: Registration, report: PairReport) -> str:
    changed = move(pair.changed_points, pair.target.frame.working_from_file)
    context = {
        "report": report,
        "before": _pair_views(pair, is_moved=False, with_sections=False)[0],
        "after": [] if pair.working_pose is None else _pair_views(pair, is_moved=True, with_sections=True),
        "changed": marked_plan(pair.previews[1].astype(float), changed) if len(changed) else None,
        "colours": PAIR_COLOURS,
        "script": None,
    }
    return _templates().get_template("pair.html").render(context | _heading(pair.target.georeference or Georeference()))


def pair_summary(pair: Registration, text: str) -> str:
    """Returns a piece of HTML for a notebook: the text, the warnings and a plan."""
    picture = _pair_views(pair, is_moved=True, with_sections=False)[0]
    return _templates().get_template("summary.html").render(text=text, lines=pair.warnings, picture=picture)


def survey_summary(survey: AlignedSurvey, text: str) -> str:
    """Returns a piece of HTML for a notebook: the text, the first findings and a plan."""
    lines = [finding.text for finding in survey.findings[:FIRST_PAGE_ADVICE]]
    return _templates().get_template("summary.html").render(text=text, lines=lines, picture=survey_view(survey))


def survey_view(survey: AlignedSurvey) -> Picture:
    """Draws a plan with each scan in its own colour."""
    scans, order = survey.prepared, {scan.name: place for place, scan in enumerate(survey.scans)}
    clouds = [
        move(scans.overviews[scans.numbers[name]].view.probes, pose) for name, pose in survey.working_poses.items()
    ]
    return views(clouds, [colour(order[name]) for name in survey.working_poses], False)[0]


def survey_page(survey: AlignedSurvey, report: SurveyReport, changes: Sequence[str], runner: Runner) -> str:
    """`changes` say what is new since a job's last run. The `runner` cuts the slices."""
    rows, in_use = rows_of(report), [link for link in report.links if link.is_in_use]
    anchors = {row.name: row.id for row in rows.scans}
    script = (files(__package__) / "templates/survey.js").read_text(encoding="utf-8")
    context: dict[str, Any] = {
        "report": report,
        "rows": rows,
        "anchors": anchors,
        "advice": advice_of(report.findings, rows),
        "first_advice": FIRST_PAGE_ADVICE,
        "first_points": FIRST_PAGE_POINTS,
        "changes": [pieces_of(printable(line), anchors) for line in changes],
        "in_use": in_use,
        "typical_rmse": typical_rmse(report.links) or None,
        "worst_loops": sorted(report.loops, key=lambda loop: -loop.misclosure)[:LISTED_LOOPS],
        "plans": plans_of(survey, rows),
        "slices": {
            anchor: [slice_drawings.slice_drawing(one, report.length_unit == "metre") for one in own]
            for anchor, own in slice_weakest_links(survey, rows.links, runner).items()
        },
        "pooled": _pooled([link.residuals for link in in_use]) if in_use else None,
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    frame = replace(survey.datum.georeference, metres_per_unit=report.metres_per_unit)
    return _templates().get_template("survey.html").render(context | _heading(frame))


def _pooled(histograms: list[Histogram]) -> Histogram:
    """Puts all links' residuals into one histogram, with each bin's count spread evenly over its width."""
    span = float(np.median([histogram.span for histogram in histograms]))
    edges = np.linspace(-1, 1, HISTOGRAM_BINS + 1)
    common = np.concatenate([[-np.inf], edges[1:-1] * span, [np.inf]])
    counts = sum(np.diff(np.interp(common, edges * one.span, np.cumsum([0, *one.counts]))) for one in histograms)
    return Histogram(span=span, counts=np.rint(counts).astype(int).tolist())
