"""What an accuracy statement must say in words: what failed, what was rejected, and what nothing has checked."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import lengths
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.results.survey import Survey
from dualreg_cy.survey.adjustment.final import Adjusted
from dualreg_cy.survey.adjustment.weights import BLUNDER_SIGMAS, Which
from dualreg_cy.survey.control.framing import MIN_WIDTH_SHARE
from dualreg_cy.survey.control.marks import off_line
from dualreg_cy.survey.control.readings import listed

from .text import length, option, printable

ROUGH_SIGMAS = 2.0  # observations that are this many times rougher than stated are pointed out
WRONG_LINK_NOISES = 10  # a link that had to give less is only rough


def findings(survey: Survey, adjusted: Adjusted, settings: SurveySettings, least_sure: str) -> list[str]:
    writer = _Writer(survey, adjusted, settings)
    lines = [*writer.failures(least_sure), *writer.blunders(), *writer.held(), *writer.scale(), *writer.unchecked()]
    return [printable(line) for line in lines]


@dataclass(frozen=True)
class _Writer:
    survey: Survey
    adjusted: Adjusted
    settings: SurveySettings

    def _length(self, value: float | None) -> str:
        return length(value, "metre" if self.survey._details.is_metric else "file unit")

    def failures(self, least_sure: str) -> Iterator[str]:
        accuracy = self.survey.accuracy
        if accuracy.tolerance is None:
            return
        start, tolerance = f"The tolerance of {self._length(accuracy.tolerance)} is not met:", accuracy.tolerance
        for role, residuals in (("check", accuracy.check), ("control", accuracy.control)):
            if residuals and residuals.rmse > tolerance:
                yield f"{start} the RMSE at {role} points is {self._length(residuals.rmse)}."
            own = [(float(lengths(np.array(one.residual))), one) for one in self.survey.control if one.role == role]
            own = sorted((pair for pair in own if pair[0] > tolerance), key=lambda pair: -pair[0])
            if off := [f"{one.name} by {self._length(size)}" for size, one in own if one.exceeds(tolerance)]:
                yield f"{start} the scans miss the {role} point {listed(off)}."
            if accuracy.passed and (
                vague := [f"{one.name} ({self._length(size)}, sigma {self._length(one.sigma)})" for size, one in own]
            ):
                yield f"Beyond the tolerance, but measured too roughly to tell: the {role} point {listed(vague)}."
        if accuracy.bound_95 and accuracy.bound_95 > accuracy.tolerance:
            yield f"{start} {least_sure} may be off by {self._length(accuracy.bound_95)}, at 95 %. Add control near it."
        if self.settings.check and not accuracy.check:
            yield f"{start} none of the check points was found. Name others with --check."

    def blunders(self) -> Iterator[str]:
        for entry in self.survey.control:
            if entry.role == "rejected" and entry.residual:
                east, north, up = map(self._length, entry.residual)
                yield (
                    f"The control point {entry.name} is rejected: the scans have it {east} east, {north} north and {up} "
                    f"up from the list. Check its coordinates, and whether its {entry.seen_as} moved or was mistaken."
                )
        weighing = self.adjusted.weighing
        for one in weighing.blunders:
            if one[0] != "control":
                yield f"The other observations contradict {self._subject(one)}, so it is left out."
        for suspects in weighing.doubts:
            if any(kind != "link" for kind, _ in suspects):
                yield (
                    f"There is a blunder in {' or '.join(map(self._subject, suspects))}, and too little else to tell "
                    "more. The sigmas allow for it. Measure these again, or add a control point."
                )
            for link in (self.adjusted.subjects.links[number] for kind, number in suspects if kind == "link"):
                poses = self.survey._details.solution.network.poses
                gap = float(link.gap(np.linalg.solve(poses[link.target], poses[link.source])))
                if gap > WRONG_LINK_NOISES * weighing.model.noise:
                    a, b = (self.survey._details.usable[end].name for end in (link.source, link.target))
                    yield (
                        f"The link {a} – {b} is {self._length(gap)} from what the points say, and was given little "
                        f"weight. To drop it: {option('--forbid', a, b)}"
                    )
        for kind, what in (("control", "control points"), ("pick", "picks")):
            if (ratio := np.sqrt(weighing.factors.get(kind, 1))) > ROUGH_SIGMAS:  # type: ignore[call-overload]
                yield f"The {what} scatter {ratio:.1f} times as much as their sigmas say. The stations' sigmas allow for it."

    def _subject(self, one: Which) -> str:
        (kind, number), subjects, usable = one, self.adjusted.subjects, self.survey._details.usable
        if kind == "control":
            return f"the control point {self.survey.control[subjects.control[number]].name}"
        if kind == "link":
            return (
                f"the link {usable[subjects.links[number].source].name} – {usable[subjects.links[number].target].name}"
            )
        mark = subjects.marks[kind][number]
        frame = self.survey._details.overviews[mark.scan].facts.frame
        place = ", ".join(f"{value:z.2f}" for value in mark.place / frame.axis_scales + frame.centre)
        return f"the {kind} {mark.name or f'at ({place})'} in {usable[mark.scan].name}"

    def held(self) -> Iterator[str]:
        details = self.survey._details
        gaps = self.adjusted.gaps(details.datum.frame, details.solution.network.poses)
        held = {
            scan.name: gaps[number] for number, scan in enumerate(details.usable) if scan.name in details.datum.held
        }
        if self.survey.control and (off := [name for name in held if held[name] > self.adjusted.weighing.model.noise]):
            yield (
                f"The control would move {listed(off)} by up to {self._length(max(held.values()))}, but held scans stay "
                "where they are, and their sigmas include this. To move them, run once without holding them."
            )

    def scale(self) -> Iterator[str]:
        scale = self.survey.accuracy.scale
        if scale and (scale.applied or abs(scale.factor - 1) > BLUNDER_SIGMAS * scale.sigma):
            figure = f"{scale.factor:.6f} ({1e6 * (scale.factor - 1):+.0f} ± {1e6 * scale.sigma:.0f} ppm)"
            done = (
                "The clouds are scaled in plan to lie on that grid."
                if scale.applied
                else "It is not applied, since scans are held or fewer than four points show it."
            )
            yield f"The list's plan has a scale of {figure} against the scans, as a map grid's scale factor gives. {done}"

    def unchecked(self) -> Iterator[str]:
        entries, reading = self.survey.control, self.adjusted.framing.reading
        if not reading:
            if self.settings.tolerance:
                yield "With no control, only the scans' fit to each other is judged, and nothing independent checks it."
            return
        if missing := [entry.name for entry in entries if entry.role == "not found"]:
            yield f"Not found in the placed scans: {listed(missing)}. If a scan shows one, name it with --picks."
        used = [number for number, entry in enumerate(entries) if entry.role == "control"]
        width, extent = off_line(reading.places[used])
        if not self.survey.accuracy.check:
            middle = entries[used[int(lengths(reading.places[used] - reading.places[used].mean(axis=0)).argmin())]]
            spare = f"Keep some out of the fit: {option('--check', middle.name)}" if len(used) > 3 else "Survey some."
            yield f"The accuracy is unchecked: there is no check point, and control residuals flatter a fit. {spare}"
        if self.settings.level:
            return
        if width < MIN_WIDTH_SHARE * extent:
            yield (
                f"The control lies within {width:.2f} m of one line, so the roll about that line is unchecked. Add a "
                "point well off the line, or give --level if the scans are levelled."
            )
        elif len(used) == 3:
            yield "With three control points, a wrong height tilts the survey and leaves no residual. Add a fourth."
