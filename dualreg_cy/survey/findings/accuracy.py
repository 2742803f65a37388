"""What an accuracy statement must say in words: what failed, what was rejected, and what nothing has checked."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import lengths
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.core.text import length, listed, printable, typed_option
from dualreg_cy.survey.accuracy import Precision
from dualreg_cy.survey.adjustment.final import Adjusted
from dualreg_cy.survey.adjustment.weights import BLUNDER_SIGMAS, GIVEN, Which
from dualreg_cy.survey.control.framing import MIN_WIDTH_SHARE
from dualreg_cy.survey.control.marks import off_line
from dualreg_cy.survey.entries import Accuracy, ControlEntry, Finding, LengthUnit
from dualreg_cy.survey.placement import Placement
from dualreg_cy.survey.scans import PreparedScans

ROUGH_SIGMAS = 2.0  # observations that are this many times rougher than stated are pointed out
WRONG_LINK_NOISES = 10  # a link that had to give less is only rough


@dataclass(frozen=True)
class AccuracyFindings:
    """Writes the findings. Each public method gives those of one kind."""

    accuracy: Accuracy
    control: list[ControlEntry]
    precision: Precision
    placement: Placement
    scans: PreparedScans
    options: SurveyOptions
    unit: LengthUnit

    def all(self) -> list[Finding]:
        kinds = self.failures, self.blunders, self.doubts, self.held, self.scale, self.unchecked
        return [found.model_copy(update={"text": printable(found.text)}) for kind in kinds for found in kind()]

    @property
    def adjusted(self) -> Adjusted:
        return self.placement.adjusted

    def _length(self, value: float | None) -> str:
        return length(value, self.unit)

    def _misses(self, entries: list[ControlEntry]) -> str:
        return listed([f"{one.name} by {self._length(one.distance)}" for one in entries])

    def failures(self) -> Iterator[Finding]:
        accuracy = self.accuracy
        if (tolerance := accuracy.tolerance) is None:
            return
        start = f"The tolerance of {self._length(tolerance)} is not met:"
        for role, residuals in (("check", accuracy.check), ("control", accuracy.control)):
            if residuals and residuals.rmse > tolerance:
                text = f"{start} the RMSE at {role} points is {self._length(residuals.rmse)}."
                yield Finding(kind="tolerance", text=text)
            own = [one for one in self.control if one.role == role and one.distance > tolerance]
            own.sort(key=lambda one: -one.distance)
            if off := [one for one in own if one.exceeds(tolerance)]:
                text = f"{start} the scans miss the {role} point {self._misses(off)}."
                yield Finding(kind="tolerance", text=text, points=[one.name for one in off])
            elif accuracy.passed and own:
                text = (
                    f"The scans miss the {role} point {self._misses(own)}. That is beyond the tolerance, but not by "
                    "more than measuring the point explains."
                )
                yield Finding(kind="unchecked", text=text, points=[one.name for one in own])
        if accuracy.bound_95 and accuracy.bound_scan and accuracy.bound_95 > tolerance:
            cure = "Add control near it." if self.control else "Add control, or a scan that closes a loop."
            if self.control and accuracy.bound_scan in self.placement.datum.held:
                cure = "It is held; run once without holding it, or add control near it."
            text = f"{start} {accuracy.bound_scan} may be off by {self._length(accuracy.bound_95)}, at 95 %. {cure}"
            yield Finding(kind="tolerance", text=text, scans=[accuracy.bound_scan])
        if self.options.check and not accuracy.check:
            text = f"{start} none of the check points was found. Name others with --check."
            yield Finding(kind="tolerance", text=text, points=list(self.options.check))

    def blunders(self) -> Iterator[Finding]:
        for entry in self.control:
            if entry.role == "rejected" and entry.residual:
                east, north, up = map(self._length, entry.residual)
                text = (
                    f"The control point {entry.name} is rejected: the scans have it {east} east, {north} north and "
                    f"{up} up from the list. Check its coordinates, and whether its {entry.seen_as} moved or was "
                    "mistaken."
                )
                yield Finding(kind="blunder", text=text, points=[entry.name])
            elif entry.role == "check" and entry.distance > BLUNDER_SIGMAS * self._sigma_at(entry):
                text = (
                    f"The scans miss the check point {self._misses([entry])}, which is far more than the sigmas "
                    "allow. Check its coordinates; if they are right, the sigmas are too small."
                )
                yield Finding(kind="blunder", text=text, points=[entry.name])
        for one in self.adjusted.weighing.blunders:
            if one[0] != "control":
                yield self._about([one], "The other observations contradict {}, so it is left out.")
        for kind, what in zip(GIVEN, ("control points", "picks"), strict=True):
            if (ratio := np.sqrt(self.adjusted.weighing.factors.get(kind, 1))) > ROUGH_SIGMAS:
                text = f"The {what} scatter {ratio:.1f} times as much as their sigmas say, and were weighted so."
                yield Finding(kind="blunder", text=text)

    def _sigma_at(self, entry: ControlEntry) -> float:
        return float(np.hypot(entry.sigma or 0, max(self.precision.sigmas[scan] for scan in entry.scans)))

    def doubts(self) -> Iterator[Finding]:
        poses, weighing = self.placement.graph.poses, self.adjusted.weighing
        for suspects in weighing.doubts:
            if any(kind != "link" for kind, _ in suspects):
                yield self._about(
                    suspects,
                    "There is a blunder in {}, and too little else to tell more. The sigmas allow for it. Measure "
                    "these again, or add a control point.",
                )
            for link in (self.adjusted.subjects.links[number] for kind, number in suspects if kind == "link"):
                gap = float(link.gap(np.linalg.solve(poses[link.target], poses[link.source])))
                if gap > WRONG_LINK_NOISES * weighing.model.noise:
                    a, b = (self.scans.names[end] for end in (link.source, link.target))
                    cure = typed_option("--forbid", a, b)
                    text = (
                        f"The link {a} – {b} is {self._length(gap)} from what the rest says, and was given little "
                        f"weight. To drop it: {cure}"
                    )
                    yield Finding(kind="link", text=text, scans=[a, b], option=cure)

    def _about(self, suspects: list[Which], sentence: str) -> Finding:
        words, scans, points = zip(*map(self._subject, suspects), strict=True)
        names = ([name for own in part for name in own] for part in (scans, points))
        return Finding(kind="blunder", text=sentence.format(" or ".join(words)), scans=next(names), points=next(names))

    def _subject(self, one: Which) -> tuple[str, list[str], list[str]]:
        """Names an observation in words, and returns its scans and its points too."""
        (kind, number), subjects, names = one, self.adjusted.subjects, self.scans.names
        if kind == "control":
            name = self.control[subjects.control[number]].name
            return f"the control point {name}", [], [name]
        if kind == "link":
            ends = [names[end] for end in (subjects.links[number].source, subjects.links[number].target)]
            return f"the link {' – '.join(ends)}", ends, []
        mark = subjects.marks[kind][number]
        frame, scan = self.scans.overviews[mark.scan].frame, names[mark.scan]
        place = ", ".join(f"{value:z.2f}" for value in mark.place / frame.axis_scales + frame.centre)
        return f"the {kind} {mark.name or f'at ({place})'} in {scan}", [scan], [mark.name] if mark.name else []

    def held(self) -> Iterator[Finding]:
        datum = self.placement.datum
        gaps = self.adjusted.gaps(datum.frame, self.placement.graph.poses)
        held = {name: gap for name, gap in zip(self.scans.names, gaps, strict=True) if name in datum.held}
        if self.control and (off := [name for name in held if held[name] > self.adjusted.weighing.model.noise]):
            text = (
                f"The control would move {listed(off)} by up to {self._length(max(held.values()))}, but held scans "
                "stay where they are, and their sigmas include this. To move them, run once without holding them."
            )
            yield Finding(kind="held", text=text, scans=off)

    def scale(self) -> Iterator[Finding]:
        scale = self.accuracy.scale
        if scale and (scale.applied or abs(scale.factor - 1) > BLUNDER_SIGMAS * scale.sigma):
            figure = f"{scale.factor:.6f} ({1e6 * (scale.factor - 1):+.0f} ± {1e6 * scale.sigma:.0f} ppm)"
            done = (
                "The clouds are scaled in plan to lie on that grid."
                if scale.applied
                else "It is not applied, since scans are held or fewer than four points show it."
            )
            text = f"The list's plan has a scale of {figure} against the scans, as a map grid's scale factor gives."
            yield Finding(kind="scale", text=f"{text} {done}")

    def unchecked(self) -> Iterator[Finding]:
        entries, reading = self.control, self.adjusted.framing.reading
        if not reading:
            if self.options.tolerance:
                text = "With no control, only the scans' fit to each other is judged. Nothing independent checks it."
                yield Finding(kind="unchecked", text=text)
            return
        if missing := [entry.name for entry in entries if entry.role == "not found"]:
            text = f"Not found in the placed scans: {listed(missing)}. If a scan shows one, name it with --picks."
            yield Finding(kind="not found", text=text, points=missing)
        if lost := [name for name in missing if name in self.options.check]:
            text = f"The check point {listed(lost)} was not found, so the survey is unchecked there. It may be hidden, "
            yield Finding(kind="unchecked", text=text + "or the scans near it may be misplaced.", points=lost)
        used = [number for number, entry in enumerate(entries) if entry.role == "control"]
        places = reading.places[used]
        if not self.accuracy.check:
            middle = entries[used[int(lengths(places - places.mean(axis=0)).argmin())]]
            cure = typed_option("--check", middle.name) if len(used) > 3 else None
            text = "The accuracy is unchecked: there is no check point, and control residuals flatter a fit."
            text += f" Keep some out of the fit: {cure}" if cure else " Survey some."
            yield Finding(kind="unchecked", text=text, option=cure)
        if self.options.level:
            return
        width, extent = off_line(places)
        if width < MIN_WIDTH_SHARE * extent:
            text = (
                f"The control lies within {width:.2f} m of one line, so the roll about that line is unchecked. Add a "
                "point well off the line, or give --level if the scans are levelled."
            )
            yield Finding(kind="unchecked", text=text, option="--level")
        elif len(used) == 3:
            text = "With three control points, a wrong height tilts the survey and leaves no residual. Add a fourth."
            yield Finding(kind="unchecked", text=text)
