"""A survey's accuracy statement: the figures, and whether they meet the tolerance."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.core.units import FOOT_SPREAD

from .adjustment.weights import GIVEN, MEASURED
from .control.marks import Point
from .entries import SIGMAS_95, Accuracy, ControlEntry, GridScale, Residuals, Role
from .placement import Placement
from .scans import PreparedScans


@dataclass(frozen=True)
class Precision:
    """How well the adjustment knows each placed scan, by name."""

    covariances: dict[str, Floats]  # of its station
    sigmas: dict[str, float]  # the root of that covariance's trace
    bounds_95: dict[str, float]  # how far a point at its median range may be off


def precision_of(placement: Placement, scans: PreparedScans) -> Precision:
    covariances, turns = placement.adjusted.uncertainty(placement.datum.frame, placement.graph.poses)
    sigmas = np.sqrt(np.trace(covariances, axis1=1, axis2=2))
    ranges = np.array([np.median(lengths(one.view.probes - one.station)) for one in scans.overviews])
    # A turn moves a point in two of the three directions.
    bounds = SIGMAS_95 * np.hypot(sigmas, np.sqrt(2 / 3) * turns * ranges)
    placed = {scans.names[scan]: scan for scan in placement.placed}
    return Precision(
        {name: covariances[scan] for name, scan in placed.items()},
        {name: float(sigmas[scan]) for name, scan in placed.items()},
        {name: float(bounds[scan]) for name, scan in placed.items()},
    )


def judge_accuracy(
    placement: Placement, precision: Precision, entries: list[ControlEntry], options: SurveyOptions
) -> Accuracy:
    adjusted, tolerance, passed, scale = placement.adjusted, options.tolerance, None, None
    if reading := adjusted.framing.reading:
        applied = not np.isclose(placement.datum.frame.unit, reading.frame.unit, rtol=FOOT_SPREAD, atol=0)
        scale = GridScale(factor=adjusted.scale, sigma=adjusted.weighing.fitted.scale_sigma, applied=applied)
    control, check = _residuals(entries, "control"), _residuals(entries, "check")
    worst_scan = max(precision.bounds_95, key=precision.bounds_95.__getitem__)
    if tolerance is not None:
        is_off = any(entry.exceeds(tolerance) for entry in entries if entry.role in ("control", "check"))
        worst = max([precision.bounds_95[worst_scan], *(one.rmse for one in (control, check) if one)])
        passed = worst <= tolerance and not is_off and bool(check or not options.check)
    return Accuracy(
        tolerance=tolerance,
        passed=passed,
        control=control,
        check=check,
        worst_sigma=max(precision.sigmas.values()),
        bound_95=precision.bounds_95[worst_scan],
        bound_scan=worst_scan,
        scale=scale,
        sphere_diameters=sorted({round(mark.diameter, 4) for mark in adjusted.subjects.marks.get("sphere", [])}),
        variance_factors={
            kind: adjusted.weighing.factors.get(kind, 1.0)
            for kind in MEASURED + GIVEN
            if kind in adjusted.subjects.model.observed
        },
    )


def control_entries(placement: Placement, scans: PreparedScans, check: Collection[str]) -> list[ControlEntry]:
    """Returns each point of the control list with its role, and with its residual at the delivered poses."""
    adjusted, frame, poses, entries = placement.adjusted, placement.datum.frame, placement.graph.poses, []
    if not (framing := adjusted.framing).reading:
        return []
    places, rejected = move(framing.reading.places, adjusted.listed_in(frame)), adjusted.rejected
    marks = adjusted.subjects.marks
    sigmas = framing.reading.sigmas([point.name or "" for point in framing.points if point.marks[0].kind == "station"])
    blunders = {id(marks[kind][number]) for kind, number in adjusted.weighing.blunders if kind in marks}
    for number, name in enumerate(framing.reading.source.names):
        position = move(places[number], frame.file_from_working).tolist()
        if (partner := framing.pairs.get(number, framing.misses.get(number))) is None:
            entries.append(ControlEntry(name=name, role="not found", residual=None, position=position))
            continue
        point = framing.points[partner]
        point = Point([mark for mark in point.marks if id(mark) not in blunders] or point.marks)
        role: Role = "check" if name in check else "rejected" if number in (*rejected, *framing.misses) else "control"
        residual = (point.place(poses) - places[number]).tolist()
        sigma = np.sqrt(point.variance(poses) + (sigmas[number] ** 2).sum())
        entries.append(
            ControlEntry(
                name=name,
                role=role,
                residual=residual,
                position=position,
                sigma=sigma,
                seen_as=point.marks[0].kind,
                scans=sorted({scans.names[mark.scan] for mark in point.marks}),
            )
        )
    return entries


def _residuals(entries: list[ControlEntry], role: Role) -> Residuals | None:
    if not len(squares := np.array([entry.residual for entry in entries if entry.role == role]) ** 2):
        return None
    plan, height = squares[:, :2].sum(axis=1).mean(), squares[:, 2].mean()
    return Residuals(
        points=len(squares),
        rmse_plan=np.sqrt(plan),
        rmse_height=np.sqrt(height),
        rmse=np.sqrt(plan + height),
        worst=np.sqrt(squares.sum(axis=1).max()),
    )
