"""A survey's report."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import move
from dualreg_cy.results.accuracy import Finding
from dualreg_cy.results.survey import Survey
from dualreg_cy.survey.linking.links import Link, gaps_at
from dualreg_cy.survey.linking.loops import copies_among, neighbours_by, shortest_loops

from .advice import link_advice, scan_advice
from .models import Histogram, LengthUnit, LinkEntry, LoopEntry, PlaceEntry, ScanEntry, SurveyReport, versions
from .text import printable

MIN_CHECKING_POINTS = 2  # one listed point would still fit if the scan were turned about it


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
    on_control = _confirmed_by_control(survey, independent)
    checked = checked - details.solution.guessed.by_link | on_control
    checked |= {copy for copy, original in copies.items() if original in checked}
    checked -= details.solution.guessed.by_order
    unit: LengthUnit = "metre" if details.is_metric else "file unit"
    links = sorted((_link_entry(link, survey) for link in details.solution.links), key=lambda e: (e.source, e.target))
    scans = _scan_entries(survey, links, {names[scan] for scan in checked}, outputs)
    lone = [ends for link in bridges if (ends := {link.source, link.target}) <= checked and not ends <= on_control]
    findings = [
        *details.findings,
        *scan_advice(
            scans, details.fixed | {survey.reference}, {names[n] for n in details.solution.layout.look_alikes}
        ),
        *link_advice(
            links, [{names[end] for end in ends} for ends in lone], set(survey.poses), details.shared.scales.voxel, unit
        ),
        *(_repeat(names[copy], names[original]) for copy, original in copies.items()),
    ]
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
        advice=[one.text for one in findings],
        findings=findings,
        excluded=details.excluded,
        forbidden=details.links_given.get("forbid", []),
        voxel_size=details.shared.scales.feature_voxel,
        settings=details.settings,
        warnings=[printable(warning) for warning in dict.fromkeys(survey.warnings + export_warnings)],
        versions=versions(),
    )


def _between_fixed_scans(survey: Survey, links: list[Link]) -> set[int]:
    """Scans that a job delivered earlier are held too, but their poses came from these same links."""
    fixed = {number for number, scan in enumerate(survey._details.usable) if scan.name in survey._details.fixed}
    return {scan for scan, others in neighbours_by(links).items() if len(fixed.intersection(others)) > 1}


def _confirmed_by_control(survey: Survey, links: list[Link]) -> set[int]:
    """Scans that their links placed, and that then fit the list. One that only its points placed has no check."""
    doubted = {name for one in survey._details.findings if one.kind == "blunder" for name in one.points}
    fitting = [one for one in survey.control if one.role in ("control", "check") and one.name not in doubted]
    counts = Counter(scan for entry in fitting for scan in entry.scans)
    return {scan for scan in neighbours_by(links) if counts[survey._details.usable[scan].name] >= MIN_CHECKING_POINTS}


def _repeat(copy: str, original: str) -> Finding:
    text = f"{copy} repeats {original} from the same place, so it checks nothing."
    return Finding(kind="unchecked", text=text, scans=[copy, original])


def _link_entry(link: Link, survey: Survey) -> LinkEntry:
    details = survey._details
    network, measured = details.solution.network, details.solution.measurements.get(link)
    source, target = (details.overviews[end].facts.frame for end in (link.source, link.target))
    span, counts = (measured or link.result).histogram
    joined = network.groups[link.source] == network.groups[link.target]
    ends = details.usable[link.source].name, details.usable[link.target].name
    forced = set(ends) in map(set, details.links_given.get("link", []))
    return LinkEntry(
        source=ends[0],
        target=ends[1],
        forced=forced,
        status=("used" if link.is_good or forced else "confirmed")
        if measured
        else "rejected"
        if link.is_good
        else "unused",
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
                covariance=details.covariances[scan.name].tolist() if placed else None,
                by_order=number in details.solution.guessed.by_order,
                by_link=placed and number in details.solution.guessed.by_link,
                places=[
                    PlaceEntry(transform=one.transform.tolist(), beside=one.beside, station=one.station.tolist())
                    for one in details.places.get(scan.name, [])
                ],
            )
        )
    return entries
