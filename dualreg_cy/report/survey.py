"""A survey's report."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import move
from dualreg_cy.results.survey import Survey
from dualreg_cy.survey.linking.links import Link, gaps_at
from dualreg_cy.survey.linking.loops import copies_among, neighbours_by, shortest_loops

from .models import Histogram, LengthUnit, LinkEntry, LoopEntry, PlaceEntry, ScanEntry, SurveyReport, versions
from .text import length, printable

HIGH_RESIDUAL_MEDIANS = 3  # a link this many times rougher than the survey's median is pointed out
HIGH_DISAGREEMENT_VOXELS = 0.25


def survey_report(
    survey: Survey, outputs: dict[str, Path], merged: Path | None, export_warnings: list[str]
) -> SurveyReport:
    details = survey._details
    names, used = [scan.name for scan in details.usable], details.solution.network.used
    stations = np.array(
        [move(one.station, pose) for one, pose in zip(details.overviews, details.solution.network.poses, strict=True)]
    )
    copies = copies_among(used, stations, details.shared.scales.voxel)
    independent = [link for link in used if link.source not in copies and link.target not in copies]
    loops, bridges = shortest_loops(independent)
    checked = {scan for loop in loops for scan in loop.scans} | _between_fixed_scans(survey, independent)
    checked = (checked | {copy for copy, original in copies.items() if original in checked}) - details.solution.by_order
    unit: LengthUnit = "metre" if details.is_metric else "file unit"
    links = sorted((_link_entry(link, survey) for link in details.solution.links), key=lambda e: (e.source, e.target))
    scans = _scan_entries(survey, links, {names[scan] for scan in checked}, outputs)
    lone = [{names[link.source], names[link.target]} for link in bridges]
    return SurveyReport(
        schema_version=1,
        title=survey.title and printable(survey.title),
        reference=survey.reference,
        crs=details.datum.georeference.wkt,
        metres_per_unit=details.metres_per_unit,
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
        control=survey.control,
        accuracy=survey.accuracy,
        advice=survey.accuracy.findings
        + _advice(scans, links, lone, details.fixed | {survey.reference}, details.shared.scales.voxel, unit)
        + [f"{names[a]} repeats {names[b]} from the same place, so it checks nothing." for a, b in copies.items()],
        voxel_size=details.shared.scales.feature_voxel,
        settings=details.settings,
        warnings=[printable(warning) for warning in dict.fromkeys(survey.warnings + export_warnings)],
        versions=versions(),
    )


def _between_fixed_scans(survey: Survey, links: list[Link]) -> set[int]:
    """Scans that a job delivered earlier are held too, but their poses came from these same links."""
    fixed = {number for number, scan in enumerate(survey._details.usable) if scan.name in survey._details.fixed}
    return {scan for scan, others in neighbours_by(links).items() if len(fixed.intersection(others)) > 1}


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
    survey: Survey, links: list[LinkEntry], checked: set[str], outputs: dict[str, Path]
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
            station = move(
                overview.station, details.datum.frame.file_from_working @ details.working_poses[number]
            ).tolist()
        squares = [link.rmse**2 for link in own[scan.name] if link.rmse is not None]
        by_order = number in details.solution.by_order
        entries.append(
            ScanEntry(
                name=scan.name,
                placed=placed,
                transform=survey.poses[scan.name].tolist() if placed else None,
                reason=None if placed else printable(survey.unplaced[scan.name]),
                held=scan.name in details.datum.held,
                checked=placed and scan.name in checked,
                links=len(own[scan.name]),
                rmse=float(np.sqrt(np.mean(squares))) if squares else None,
                station=station,
                points=overview.facts.count if overview else None,
                sha256=scan.sha256,
                output=printable(outputs[scan.name].name) if scan.name in outputs else None,
                sigma=survey.sigma.get(scan.name),
                by_order=by_order,
                places=[
                    PlaceEntry(transform=one.transform.tolist(), beside=one.beside, station=one.station.tolist())
                    for one in details.places.get(scan.name, [])
                ],
            )
        )
    return entries


def _advice(
    scans: list[ScanEntry], links: list[LinkEntry], lone: list[set[str]], given: set[str], voxel: float, unit: str
) -> list[str]:
    advice = [f"{scan.name} is not placed: {scan.reason}." for scan in scans if not scan.placed]
    advice += [
        f"{scan.name} fits several places equally well, and only the order of capture picked this one. Confirm it."
        for scan in scans
        if scan.by_order
    ]
    advice += [
        f"{scan.name} is unchecked: no loop of links passes through it, so nothing else confirms its pose."
        for scan in scans
        if scan.placed and not (scan.checked or scan.name in given or scan.by_order)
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
