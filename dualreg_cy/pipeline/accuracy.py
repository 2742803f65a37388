"""A survey's accuracy statement: the figures, and whether they meet the tolerance."""

from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.core.units import FOOT_SPREAD
from dualreg_cy.report.findings import findings
from dualreg_cy.results.accuracy import SIGMAS_95, Accuracy, ControlEntry, GridScale, Residuals, Role
from dualreg_cy.results.survey import Survey
from dualreg_cy.survey.adjustment.final import Adjusted
from dualreg_cy.survey.adjustment.weights import GIVEN, MEASURED
from dualreg_cy.survey.control.marks import Point


def with_accuracy(survey: Survey, adjusted: Adjusted, settings: SurveySettings) -> Survey:
    details, placed, tolerance = survey._details, adjusted.framing.placed, settings.tolerance
    poses = details.solution.network.poses
    covariances, turns = adjusted.uncertainty(details.datum.frame, poses)
    sigmas = np.sqrt(np.trace(covariances, axis1=1, axis2=2))
    ranges = np.array([np.median(lengths(one.view.probes - one.station)) for one in details.overviews])
    # A turn moves a point in two of the three directions.
    bounds = SIGMAS_95 * np.hypot(sigmas, np.sqrt(2 / 3) * turns * ranges)
    entries, scale = _entries(survey, adjusted, settings.check, poses), None
    if reading := adjusted.framing.reading:
        applied = not np.isclose(details.datum.frame.unit, reading.frame.unit, rtol=FOOT_SPREAD, atol=0)
        scale = GridScale(factor=adjusted.scale, sigma=adjusted.weighing.fitted.scale_sigma, applied=applied)
    control, check, bound = _residuals(entries, "control"), _residuals(entries, "check"), float(bounds[placed].max())
    passed = None
    if tolerance is not None:
        is_off = any(entry.exceeds(tolerance) for entry in entries if entry.role in ("control", "check"))
        worst = max([bound, *(one.rmse for one in (control, check) if one)])
        passed = worst <= tolerance and not is_off and bool(check or not settings.check)
    accuracy = Accuracy(
        tolerance=tolerance,
        passed=passed,
        control=control,
        check=check,
        worst_sigma=float(sigmas[placed].max()),
        bound_95=bound,
        bound_scan=details.usable[placed[bounds[placed].argmax()]].name,
        scale=scale,
        sphere_diameters=sorted({round(mark.diameter, 4) for mark in adjusted.subjects.marks.get("sphere", [])}),
        variance_factors={
            kind: adjusted.weighing.factors.get(kind, 1.0)
            for kind in MEASURED + GIVEN
            if kind in adjusted.subjects.model.observed
        },
    )
    numbers = {details.usable[scan].name: scan for scan in placed.tolist()}
    sigma = {name: float(sigmas[numbers[name]]) for name in survey.poses}
    found = findings(survey := replace(survey, sigma=sigma, control=entries, accuracy=accuracy), adjusted, settings)
    details = replace(details, covariances={name: covariances[n] for name, n in numbers.items()}, findings=found)
    accuracy = accuracy.model_copy(update={"findings": [one.text for one in found]})
    return replace(survey, accuracy=accuracy, _details=details)


def _entries(survey: Survey, adjusted: Adjusted, check: list[str], poses: Floats) -> list[ControlEntry]:
    framing, details, entries = adjusted.framing, survey._details, []
    if not framing.reading:
        return []
    places, rejected = move(framing.reading.places, adjusted.listed_in(details.datum.frame)), adjusted.rejected
    marks = adjusted.subjects.marks
    sigmas = framing.reading.sigmas([point.name or "" for point in framing.points if point.marks[0].kind == "station"])
    blunders = {id(marks[kind][number]) for kind, number in adjusted.weighing.blunders if kind in marks}
    for number, name in enumerate(framing.reading.source.names):
        position = move(places[number], details.datum.frame.file_from_working).tolist()
        if (partner := framing.pairs.get(number, framing.misses.get(number))) is None:
            entries.append(ControlEntry(name=name, role="not found", residual=None, position=position))
            continue
        point = framing.points[partner]
        point = Point([mark for mark in point.marks if id(mark) not in blunders] or point.marks)
        role: Role = "check" if name in check else "rejected" if number in (*rejected, *framing.misses) else "control"
        scans = sorted({details.usable[mark.scan].name for mark in point.marks})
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
                scans=scans,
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
