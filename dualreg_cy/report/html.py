"""The one-file HTML reports. Every name reaches the page through Jinja's escaping, and the page has no script."""

from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from dualreg_cy.core.geometry import move
from dualreg_cy.pairwise.residuals import HISTOGRAM_BINS
from dualreg_cy.results.registration import Registration
from dualreg_cy.results.survey import Survey

from .advice import HIGH_DISAGREEMENT_VOXELS
from .models import Histogram, LinkEntry, PairReport, SurveyReport
from .pictures import Picture, Window, colour, views
from .text import counted, length, printable

NAMED_STATIONS = 12  # with more, the network shows the scans' numbers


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
    return environment


def _bars(histogram: Histogram) -> str:
    """An SVG path in a box as wide as there are bins, and 1 high."""
    tallest = max([1, *histogram.counts])
    return "M0 1" + "".join(f"V{1 - count / tallest:.2f}h1" for count in histogram.counts) + "V1z"


def pair_page(pair: Registration, report: PairReport) -> str:
    details = pair._details
    source, target = details.previews
    frames = details.source.frame, details.target.frame
    before = source + (frames[0].centre * frames[0].axis_scales - frames[1].centre * frames[1].axis_scales)
    colours = [colour(1), colour(0)]
    after = views([move(source, details.result.fit.pose), target.astype(float)], colours) if details.result.fit else []
    as_given = views([before, target.astype(float)], colours, with_sections=False)[0]
    page = _templates().get_template("pair.html")
    return page.render(report=report, warnings=report.warnings, before=as_given, after=after, colours=colours)


def survey_views(survey: Survey, with_sections: bool = True) -> list[Picture]:
    details, order = survey._details, {scan.name: place for place, scan in enumerate(survey._details.scans)}
    clouds = [move(details.overviews[number].view.probes, pose) for number, pose in details.working_poses.items()]
    return views(
        clouds, [colour(order[details.usable[number].name]) for number in details.working_poses], with_sections
    )


def survey_page(survey: Survey, report: SurveyReport, pictures: list[Picture]) -> str:
    details = survey._details
    in_use = [link for link in report.links if link.status in ("used", "confirmed")]
    places = {
        scan.name: move(np.array(scan.station), details.datum.frame.working_from_file)[:2]
        for scan in report.scans
        if scan.station
    }
    window = Window.around(np.array(list(places.values())), 620, trim=0)
    crs = details.datum.georeference.crs
    placed = [scan.name for scan in report.scans if scan.placed]
    rmses = [link.rmse for link in in_use if link.rmse is not None]
    context: dict[str, Any] = {
        "report": report,
        "crs": crs and crs.name,
        "placed": len(placed),
        "numbers": {name: number for number, name in enumerate(placed, 1)},  # as point_source_id in a merge
        "stale_warnings": report.warnings[: len(report.stale)],
        "warnings": report.warnings[len(report.stale) :],
        "in_use": in_use,
        "typical_rmse": float(np.median(rmses)) if rmses else None,
        "worst_loops": sorted(report.loops, key=lambda loop: -loop.misclosure),
        "pictures": pictures,
        "colours": [colour(place) for place in range(len(report.scans))],
        "network": window,
        "stations": {name: window.pixels(place).round(1).tolist() for name, place in places.items()},
        "show_names": len(places) <= NAMED_STATIONS,
        "quality": lambda link: _quality(link, details.shared.scales.voxel),
        "pooled": _pooled([link.residuals for link in in_use]) if in_use else None,
    }
    return _templates().get_template("survey.html").render(context)


def _quality(link: LinkEntry, voxel: float) -> str:
    if link.status == "used" and (link.disagreement or 0) > HIGH_DISAGREEMENT_VOXELS * voxel:
        return "strained"
    return link.status


def _pooled(histograms: list[Histogram]) -> Histogram:
    """All links' residuals in one histogram, each bin's count spread evenly over its width."""
    span = float(np.median([histogram.span for histogram in histograms]))
    edges = np.linspace(-1, 1, HISTOGRAM_BINS + 1)
    common = np.concatenate([[-np.inf], edges[1:-1] * span, [np.inf]])
    counts = sum(np.diff(np.interp(common, edges * one.span, np.cumsum([0, *one.counts]))) for one in histograms)
    return Histogram(span=span, counts=np.rint(counts).astype(int).tolist())
