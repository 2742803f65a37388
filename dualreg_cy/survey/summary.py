"""Turns the adjusted survey into its result: each scan's transform or reason, each link's status, and the findings."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.core.text import printable

from .accuracy import Precision, control_entries, judge_accuracy, precision_of
from .checks import check_scans, with_flaws
from .datum import Datum, with_stated_crs
from .entries import Histogram, LengthUnit, LinkEntry, PlaceEntry, ScanEntry
from .findings.accuracy import AccuracyFindings
from .findings.placing import link_findings, scan_findings
from .guidance import Guidance
from .linking.graph import PoseGraph
from .linking.links import Link, gaps_at
from .linking.unplaced import Unplaced
from .placement import Placement
from .result import AlignedSurvey
from .scans import PreparedScans


def summarise(
    placement: Placement, held: list[str], scans: PreparedScans, guidance: Guidance, options: SurveyOptions
) -> AlignedSurvey:
    """`held` names the scans that count as held, which are all or some of those that the placement's datum holds."""
    graph, names, poses = placement.graph, scans.names, _file_poses(placement, scans)
    datum = replace(placement.datum, held={name: poses[name] for name in held})
    stations = {names[scan]: _station_at(scan, placement.poses[scan], datum, scans) for scan in placement.placed}
    datum = with_stated_crs(datum, options.crs, scans, np.array(list(stations.values())))
    placement, unit = replace(placement, datum=datum), _length_unit(datum, scans)
    unplaced = _unplaced(placement, scans)
    reasons = scans.failures | {name: one.reason for name, one in unplaced.items()}

    precision, control = precision_of(placement, scans), control_entries(placement, scans, options.check)
    accuracy = judge_accuracy(placement, precision, control, options)
    findings = AccuracyFindings(accuracy, control, precision, placement, scans, options, unit).all()
    accuracy = accuracy.model_copy(update={"findings": [one.text for one in findings]})

    pinned = {scan.name for scan in guidance.pinned}
    checks = check_scans(graph, scans, pinned, control, findings)
    links = with_flaws([_link_entry(link, graph, scans, guidance) for link in graph.links], scans.shared.scales.voxel)
    entries = _scan_entries(placement, scans, poses, stations, reasons, unplaced, links, precision, checks.checked)
    look_alikes = {name for name, one in unplaced.items() if one.has_look_alike}
    findings += scan_findings(entries, pinned | {datum.reference}, look_alikes)
    findings += link_findings(links, checks, set(poses), unit)

    assumed_units = (datum.frame.unit, datum.frame.unit * datum.frame.height_ratio) if unit == "metre" else None
    return AlignedSurvey(
        poses=poses,
        unplaced={scan.name: reasons[scan.name] for scan in scans.given if scan.name not in poses},
        reference=datum.reference,
        groups=_unplaced_groups(placement, names),
        sigma={name: precision.sigmas[name] for name in poses},
        scans=entries,
        links=links,
        loops=checks.loops,
        control=control,
        accuracy=accuracy,
        findings=findings,
        warnings=scans.warnings + guidance.warnings + placement.warnings,
        title=options.title,
        length_unit=unit,
        metres_per_unit=datum.georeference.metres_per_unit or assumed_units,
        datum=datum,
        working_poses={names[scan]: placement.poses[scan] for scan in placement.placed},
        tried=sorted(graph.tried, key=lambda job: job.tries),
        options=options,
        guidance=guidance,
        prepared=scans,
    )


def _length_unit(datum: Datum, scans: PreparedScans) -> LengthUnit:
    return "metre" if datum.is_metric(scans) else "file unit"


def _file_pose(scan: int, working_pose: Floats, datum: Datum, scans: PreparedScans) -> Floats:
    return datum.frame.file_from_working @ working_pose @ scans.overviews[scan].frame.working_from_file


def _station_at(scan: int, working_pose: Floats, datum: Datum, scans: PreparedScans) -> Floats:
    return move(scans.overviews[scan].station, datum.frame.file_from_working @ working_pose)


def _file_poses(placement: Placement, scans: PreparedScans) -> dict[str, Floats]:
    """Returns the placed scans' transforms, in the user's order. A held scan keeps its own, to the last digit."""
    poses = {scans.names[n]: _file_pose(n, placement.poses[n], placement.datum, scans) for n in placement.placed}
    poses |= placement.datum.held
    return {scan.name: poses[scan.name] for scan in scans.given if scan.name in poses}


def _unplaced(placement: Placement, scans: PreparedScans) -> dict[str, Unplaced]:
    anchor, datum = placement.anchor, placement.datum
    datum_from_graph = placement.poses[anchor] @ np.linalg.inv(placement.graph.poses[anchor])

    def locate(scan: int, pose: Floats, beside: int) -> PlaceEntry:
        return PlaceEntry(
            transform=_file_pose(scan, datum_from_graph @ pose, datum, scans).tolist(),
            beside=scans.names[beside],
            station=_station_at(scan, datum_from_graph @ pose, datum, scans).tolist(),
        )

    return {scans.names[scan]: one for scan, one in placement.graph.unplaced(anchor, scans.names, locate).items()}


def _unplaced_groups(placement: Placement, names: list[str]) -> list[list[str]]:
    labels = placement.graph.groups
    groups = (np.flatnonzero(labels == label) for label in np.setdiff1d(labels, labels[placement.anchor]))
    return sorted(sorted(names[scan] for scan in group) for group in groups if len(group) > 1)


def _link_entry(link: Link, graph: PoseGraph, scans: PreparedScans, guidance: Guidance) -> LinkEntry:
    source, target = (scans.overviews[end].frame for end in (link.source, link.target))
    ends, measured = (scans.names[link.source], scans.names[link.target]), graph.measurements.get(link)
    forced, (span, counts) = set(ends) in map(set, guidance.linked), (measured or link.result).histogram
    is_joined = graph.groups[link.source] == graph.groups[link.target]
    return LinkEntry(
        source=ends[0],
        target=ends[1],
        forced=forced,
        status=("used" if link.is_good or forced else "confirmed")
        if measured
        else ("rejected" if link.is_good else "unused"),
        verdict=link.result.verdict,
        reasons=link.result.reasons,
        transform=(target.file_from_working @ link.fit.pose @ source.working_from_file).tolist(),
        overlap=link.result.overlap,
        margin=link.result.margin,
        rmse=(measured or link.result).rmse,
        disagreement=float(gaps_at(graph.poses, [link])[0]) if is_joined else None,
        residuals=Histogram(span=span, counts=counts),
    )


def _scan_entries(
    placement: Placement,
    scans: PreparedScans,
    poses: dict[str, Floats],
    stations: dict[str, Floats],
    reasons: dict[str, str],
    unplaced: dict[str, Unplaced],
    links: list[LinkEntry],
    precision: Precision,
    checked: set[str],
) -> list[ScanEntry]:
    links_of, entries = defaultdict[str, list[LinkEntry]](list), []
    for link in (link for link in links if link.is_in_use):
        links_of[link.source].append(link)
        links_of[link.target].append(link)
    for scan in scans.given:
        name, number, placed = scan.name, scans.numbers.get(scan.name), scan.name in poses
        squares = [link.rmse**2 for link in links_of[name] if link.rmse is not None]
        entries.append(
            ScanEntry(
                name=name,
                placed=placed,
                transform=poses[name].tolist() if placed else None,
                reason=None if placed else printable(reasons[name]),
                held=name in placement.datum.held,
                checked=placed and name in checked,
                links=len(links_of[name]),
                rmse=float(np.sqrt(np.mean(squares))) if squares else None,
                station=stations[name].tolist() if placed else None,
                points=None if number is None else scans.overviews[number].facts.count,
                sha256=scan.sha256,
                output=None,
                sigma=precision.sigmas.get(name),
                covariance=precision.covariances[name].tolist() if placed else None,
                by_order=placed and number in placement.graph.by_order,
                by_link=placed and number in placement.graph.by_link,
                places=unplaced[name].places if name in unplaced else [],
            )
        )
    return entries
