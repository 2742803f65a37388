"""A survey's report."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import move
from dualreg_cy.results.survey import Survey
from dualreg_cy.survey.linking.links import Link, gaps_at
from dualreg_cy.survey.linking.loops import shortest_loops

from .models import Histogram, LengthUnit, LinkEntry, LoopEntry, ScanEntry, SurveyReport, versions
from .text import length, printable

HIGH_RESIDUAL_MEDIANS = 3  # a link this many times rougher than the survey's median is pointed out
HIGH_DISAGREEMENT_VOXELS = 0.25


def survey_report(
    survey: Survey, outputs: dict[str, Path], merged: Path | None, export_warnings: list[str]
) -> SurveyReport:
    details = survey._details
    names, used = [scan.name for scan in details.usable], details.solution.network.used
    loops, bridges = shortest_loops(used)
    unit: LengthUnit = (
        "metre" if any(overview.facts.frame.unit_is_declared for overview in details.overviews) else "file unit"
    )
    links = sorted((_link_entry(link, survey) for link in details.solution.links), key=lambda e: (e.source, e.target))
    scans = _scan_entries(survey, links, {names[scan] for loop in loops for scan in loop.scans}, outputs)
    lone = [{names[link.source], names[link.target]} for link in bridges]
    return SurveyReport(
        schema_version=1,
        reference=survey.reference,
        crs=details.datum.georeference.wkt,
        length_unit=unit,
        scans=scans,
        links=links,
        loops=[
            LoopEntry(
                scans=[names[scan] for scan in loop.scans],
                misclosure=loop.misclosure,
                misclosure_deg=loop.misclosure_deg,
            )
            for loop in loops
        ],
        groups=survey.groups,
        pairs_tried=len({(source, target) for source, target, _ in details.solution.tried}),
        merged=printable(merged) if merged else None,
        advice=_advice(scans, links, lone, details.shared.scales.voxel, unit),
        voxel_size=details.shared.scales.feature_voxel,
        settings=details.settings,
        warnings=[printable(warning) for warning in dict.fromkeys(survey.warnings + export_warnings)],
        versions=versions(),
    )


def _link_entry(link: Link, survey: Survey) -> LinkEntry:
    details = survey._details
    network, measured = details.solution.network, details.solution.measurements.get(link)
    source, target = (details.overviews[end].facts.frame for end in (link.source, link.target))
    span, counts = (measured or link.result).histogram
    joined = network.groups[link.source] == network.groups[link.target]
    return LinkEntry(
        source=details.usable[link.source].name,
        target=details.usable[link.target].name,
        status=("used" if link.is_good else "confirmed") if measured else "rejected" if link.is_good else "unused",
        verdict=link.result.verdict,
        reasons=link.result.reasons,
        transform=(target.file_from_working @ link.fit.pose @ source.working_from_file).tolist(),
        overlap=link.result.overlap,
        margin=link.result.margin,
        rmse=(measured or link.result).rmse,
        disagreement=float(gaps_at(network.poses, [link])[0]) if joined else None,
        residuals=Histogram(span=span, counts=counts),
    )


def _scan_entries(
    survey: Survey, links: list[LinkEntry], on_loops: set[str], outputs: dict[str, Path]
) -> list[ScanEntry]:
    details, numbers = survey._details, {scan.name: number for number, scan in enumerate(survey._details.usable)}
    own: dict[str, list[LinkEntry]] = defaultdict(list)
    for link in links:
        if link.status in ("used", "confirmed"):
            own[link.source].append(link)
            own[link.target].append(link)
    entries = []
    for scan in details.scans:
        placed, number = scan.name in survey.poses, numbers.get(scan.name)
        overview, station = None if number is None else details.overviews[number], None
        if overview and placed and number is not None:
            place = overview.view.position if overview.view.is_evident else overview.view.probes.mean(axis=0)
            station = move(place, details.datum.frame.file_from_working @ details.working_poses[number]).tolist()
        squares = [link.rmse**2 for link in own[scan.name] if link.rmse is not None]
        held_neighbours = {
            end for link in own[scan.name] for end in (link.source, link.target)
        } & details.datum.held.keys()
        entries.append(
            ScanEntry(
                name=scan.name,
                placed=placed,
                transform=survey.poses[scan.name].tolist() if placed else None,
                reason=None if placed else printable(survey.unplaced[scan.name]),
                held=scan.name in details.datum.held,
                checked=placed and (scan.name in on_loops or len(held_neighbours - {scan.name}) > 1),
                links=len(own[scan.name]),
                rmse=float(np.sqrt(np.mean(squares))) if squares else None,
                station=station,
                points=overview.facts.count if overview else None,
                sha256=scan.sha256,
                output=printable(outputs[scan.name].name) if scan.name in outputs else None,
            )
        )
    return entries


def _advice(scans: list[ScanEntry], links: list[LinkEntry], lone: list[set[str]], voxel: float, unit: str) -> list[str]:
    advice = [f"{scan.name} is not placed: {scan.reason}." for scan in scans if not scan.placed]
    advice += [
        f"{scan.name} is unchecked: no loop of links passes through it, so nothing else confirms its pose."
        for scan in scans
        if scan.placed and not scan.checked and not scan.held
    ]
    checked = {scan.name for scan in scans if scan.checked}
    advice += [
        f"Two parts of the survey hang together by one link, {' – '.join(sorted(ends))}."
        for ends in lone
        if ends <= checked
    ]
    in_use = [link for link in links if link.status in ("used", "confirmed")]
    typical = float(np.median([link.rmse or 0 for link in in_use])) if in_use else 0
    for link in links:
        name, apart = f"The link {link.source} – {link.target}", length(link.disagreement, unit)
        if link.status == "rejected":
            by = f" by {apart}" if link.disagreement else ""
            advice.append(f"{name} looked good but disagrees with the rest{by}, and was dropped.")
        elif link.status == "unused":
            continue
        elif (link.disagreement or 0) > HIGH_DISAGREEMENT_VOXELS * voxel:
            advice.append(f"{name} had to give {apart} to close its loops.")
        elif (link.rmse or 0) > HIGH_RESIDUAL_MEDIANS * typical:
            advice.append(
                f"{name} has residuals of {length(link.rmse, unit)}, against a typical {length(typical, unit)}."
            )
    return advice
