"""From linked scans to the poses that are delivered: onto the control, if there is any, and through one adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.core.units import unit_name
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.results.survey import Datum, ScanFile, ScanOverview
from dualreg_cy.survey.adjustment.final import Adjusted
from dualreg_cy.survey.adjustment.joint import measured
from dualreg_cy.survey.adjustment.model import survey_model
from dualreg_cy.survey.control.framing import MAX_REJECTED_SHARE, Control, Framer, Framing
from dualreg_cy.survey.control.marked_places import MarkedPlaces
from dualreg_cy.survey.control.readings import POINT_SIGMA_M, STATION_SIGMA_M, listed, refusal
from dualreg_cy.survey.linking.problem import Problem
from dualreg_cy.survey.solve import Solution, with_marked_places

from .datum import natural_reference
from .guidance import Guidance
from .link_steps import StepWorkers
from .marking import marks_of

MAX_HELD_GAP_M = 0.25  # held scans that are further from the control are in another frame
MAX_SAME_SYSTEM_MOVE_M = 30.0  # a scanner's own GNSS is no worse, and different systems lie further apart


@dataclass(frozen=True)
class Finish:
    solution: Solution
    datum: Datum | None
    anchor: int  # one of the placed scans
    adjusted: Adjusted
    notes: list[str]


def finish_survey(
    solution: Solution,
    problem: Problem,
    workers: StepWorkers,
    overviews: list[ScanOverview],
    guidance: Guidance,
    datum: Datum | None,
    pinned: Sequence[ScanFile],
) -> Finish:
    """With neither control nor picks no pose changes, and the adjustment only tells how sure each is."""
    network, usable, level = solution.network, workers.scans, workers.settings.level
    names, noise = [scan.name for scan in usable], network.tolerances.noise if network.used else _noise_of(overviews)
    held = {names.index(name): network.poses[names.index(name)] for name in (datum.held if datum else ())}
    marks = marks_of(guidance, usable, overviews, noise, workers.runner)
    if control := guidance.control:
        control = replace(control, scans_declare_unit=any(one.facts.frame.unit_is_declared for one in overviews))

    def framed(solution: Solution) -> tuple[Framer, Framing, int]:
        framer, poses = Framer(marks, solution.network.groups, noise, level), solution.network.poses
        anchor = next(iter(held)) if held else natural_reference(solution, overviews)
        if not control:
            return framer, framer.without_control(poses, anchor), anchor
        framing = framer.on_control(poses, control, anchor if held else None)
        sizes = np.bincount(framer.groups)[framer.groups[framing.placed]]
        return framer, framing, anchor if held else int(framing.placed[sizes.argmax()])

    framer, framing, anchor = framed(solution)
    if marks and len(np.unique(network.groups)) > 1:
        marked = MarkedPlaces(framer, framing, anchor, control.check if control else frozenset())
        solution = with_marked_places(solution, marked, problem, workers)
        network, (framer, framing, anchor) = solution.network, framed(solution)
    anchors = set[int]() if control else {number for number in held if usable[number] in pinned} or {anchor}
    fitted = [number for number in framing.pairs if control and control.points.names[number] not in control.check]
    stations = np.array([overview.station for overview in overviews], float)
    subjects = survey_model(solution.measurements, framing, fitted, anchors, stations, noise, level)
    adjusted, notes = Adjusted.of(framing, subjects, framer.min_control), _unmet_links(solution, guidance, usable)
    if control:
        _require_agreement(adjusted, control)
        if datum:
            _require_held_near(adjusted, datum, network.poses, list(held), names, control)
        else:
            datum = _datum_on(control, adjusted, overviews, notes)
        notes += _guesses(control, adjusted, guidance)
    if framer.marks:
        solution = _at(
            solution, adjusted.poses_in(datum.frame if datum else None, held), framing.placed, anchor, workers
        )
    return Finish(solution, datum, anchor, adjusted, notes)


def _noise_of(overviews: list[ScanOverview]) -> float:
    return max(1e-4, float(np.median([overview.view.noise for overview in overviews])))


def _at(solution: Solution, poses: Floats, placed: np.ndarray, anchor: int, workers: StepWorkers) -> Solution:
    groups, used = solution.network.groups.copy(), solution.network.used
    groups[placed] = groups[anchor]
    solution.layout.groups = groups.copy()
    solution.layout.adopt(poses, used)
    network = replace(solution.network, poses=poses, groups=groups)
    return replace(solution, network=network, measurements=measured(poses, used, workers))


def _unmet_links(solution: Solution, guidance: Guidance, usable: list[ScanFile]) -> list[str]:
    unmet = guidance.pairs("link", usable) - {(link.source, link.target) for link in solution.network.used}
    return [
        f"{usable[a].name} and {usable[b].name} are to be linked, but no pose of one on the other could be used; pick "
        "three points in both with --picks"
        for a, b in sorted(unmet)
    ]


def _require_agreement(adjusted: Adjusted, control: Control) -> None:
    names = control.points.names
    off = [names[n] for n in (*adjusted.rejected, *adjusted.framing.misses) if names[n] not in control.check]
    kept = len(adjusted.subjects.control) - len(adjusted.rejected)
    if len(off) > MAX_REJECTED_SHARE * (len(off) + kept):
        raise refusal(
            control.points,
            f"{listed(off)} disagree with the other {kept} points, and that is too many for slips. Either the list "
            "mixes two frames, or a link is wrong. Remove the points that you doubt, or --forbid the link",
        )


def _require_held_near(
    adjusted: Adjusted, datum: Datum, poses: Floats, held: list[int], names: list[str], control: Control
) -> None:
    gaps = adjusted.gaps(datum.frame, poses)
    if gaps[worst := max(held, key=gaps.__getitem__)] > MAX_HELD_GAP_M:
        raise InputError(
            f"{control.points.path}: the control puts {names[worst]} {gaps[worst]:,.2f} m from where it is held. To "
            "let the control move it, leave out --reference and --fixed, or run the job once without hold_delivered"
        )


def _datum_on(control: Control, adjusted: Adjusted, overviews: list[ScanOverview], notes: list[str]) -> Datum:
    """The list has no CRS of its own. It takes that of the scans only if it leaves them about where they are."""
    assert adjusted.framing.reading
    nominal, poses = adjusted.framing.reading.frame, adjusted.framing.poses
    units = (nominal.unit, nominal.unit * nominal.height_ratio) if nominal.unit_is_declared else None
    georeference = Georeference(metres_per_unit=units)
    for scan in adjusted.framing.placed.tolist():
        facts = overviews[scan].facts
        if facts.georeference and facts.georeference.is_mapped and facts.georeference.crs:
            moved = move(np.zeros(3), nominal.file_from_working @ poses[scan]) - facts.frame.centre
            if lengths(moved) * nominal.unit < MAX_SAME_SYSTEM_MOVE_M and not control.has_crs:
                georeference = facts.georeference
                notes.append(f"{control.points.path}: it is taken to be in the scans' {facts.georeference.crs.name}")
            elif not control.has_crs:
                notes.append(f"{control.points.path}: it is not in the scans' CRS, so the clouds get none; give --crs")
            break
    return Datum(adjusted.grid_frame(), georeference, {}, control.points.path.name)


def _guesses(control: Control, adjusted: Adjusted, guidance: Guidance) -> list[str]:
    reading, points, notes = adjusted.framing.reading, control.points, []
    assert reading
    if reading.is_swapped or points.order == "unknown":
        first = "northing" if reading.is_swapped else "easting"
        notes.append(f"it is read with {first} first, since only then do the scans fit it with z up")
    if not control.metres_per_unit and reading.frame.unit != 1:
        assumed = "" if control.scans_declare_unit else ", if the scans are in metres"
        notes.append(
            f"its unit is taken to be the {unit_name(reading.frame.unit)}{assumed}, since only then does it fit. The "
            "clouds are written in that unit; --crs states it exactly"
        )
    if lacking := [points.names[n] for n in adjusted.subjects.control if np.isnan(points.sigmas[n]).any()]:
        usual = {STATION_SIGMA_M if name in guidance.stations else POINT_SIGMA_M for name in lacking}
        taken = " or ".join(f"{1000 * sigma:g} mm" for sigma in sorted(usual))
        notes.append(f"it gives no sigma for {listed(lacking)}, so {taken} is assumed; add a column Sigma")
    return [f"{points.path}: {note}" for note in notes]
