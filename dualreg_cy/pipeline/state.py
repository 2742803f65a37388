"""What of a job's state still holds for this run, and what the next run must be told."""

from collections.abc import Collection, Sequence
from pathlib import Path

from dualreg_cy.core.geometry import lengths, move
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.features.scales import Scales, SharedScales
from dualreg_cy.report.text import length
from dualreg_cy.results.survey import Datum, ScanFile, Survey
from dualreg_cy.survey.linking.problem import Try
from dualreg_cy.survey.linking.search import Guessed

from .state_file import State


class LastRun:
    def __init__(
        self, state: State | None, settings: SurveySettings, pinned: Sequence[ScanFile], hold_delivered: bool = False
    ) -> None:
        self._state, self._hold_delivered, self._pinned = state, hold_delivered, [scan.key for scan in pinned]
        # Results carry over while the settings are the same, and the frame while the scans that define it are.
        self._work = state if state and state.settings == settings.of_pairs else None
        self._in_order = settings.in_order
        self._is_reordered = bool(state and state.in_order != settings.in_order)
        self._is_released = bool(state and state.held_on_control and not hold_delivered)
        self._frame = state if state and self._pinned in (state.pinned, []) else None
        if state and hold_delivered and not state.pins_whole_files:
            self._frame = state if state.pinned == [scan.key for scan in pinned if not scan.part] else self._frame

    def stems(self, scans: Sequence[ScanFile]) -> dict[str, str]:
        """The stems of the scans' earlier outputs. Those of held scans that are absent stay reserved."""
        stems, names = dict(self._state.stems if self._state else {}), {scan.name for scan in scans}
        if not self._hold_delivered:
            return {name: stem for name, stem in stems.items() if name in names}
        for scan in (scan for scan in scans if scan.name not in stems):
            # While b/scan.laz is absent, a/scan.laz is called scan.laz.
            whole = scan.path.as_posix() + ("" if scan.part is None else f"#{scan.part + 1}")
            if longer := next((name for name in stems if name not in names and whole.endswith(f"/{name}")), None):
                stems[scan.name] = stems.pop(longer)
        return stems

    def shared_scales(self, scans: Sequence[ScanFile]) -> SharedScales | None:
        if self._work and {scan.key for scan in scans}.intersection(self._work.scans):
            return SharedScales(Scales(self._work.voxel, self._work.has_detail), self._work.assumed_unit)
        return None

    def datum(self, usable: list[ScanFile], hold_all: bool = False) -> Datum | None:
        return self._frame.datum(usable, hold_all or self._hold_delivered) if self._frame else None

    @property
    def holds_delivered(self) -> bool:
        return self._hold_delivered

    def is_unchanged(self, usable: Sequence[ScanFile], guidance: str) -> bool:
        if self._work and self._work.guidance != guidance:
            return False
        is_same = self._work and self._frame and {scan.key for scan in usable} == set(self._work.scans)
        return bool(is_same) and not self._is_reordered and not self._is_released

    def guessed(self, usable: Sequence[ScanFile]) -> Guessed:
        stored = (self._frame.by_order, self._frame.by_link) if self._frame else ([], [])
        return Guessed(*({number for number, scan in enumerate(usable) if scan.key in keys} for keys in stored))

    def tried(self, usable: Sequence[ScanFile]) -> list[Try]:
        numbers = {scan.key: number for number, scan in enumerate(usable)}
        tried = self._work.tried if self._work else []
        return [(numbers[a], numbers[b], effort) for a, b, effort in tried if a in numbers and b in numbers]

    def settled(self, usable: Sequence[ScanFile], forbidden: Collection[tuple[int, int]]) -> list[int]:
        """The scans that need no new pairs: those seen before that have lost no link."""
        if not self._work or self._is_reordered:
            return []
        numbers = {scan.key: number for number, scan in enumerate(usable)}
        cut = {frozenset((usable[a].key, usable[b].key)) for a, b in forbidden}
        lost = [link for link in map(frozenset, self._work.linked) if link in cut or not numbers.keys() >= link]
        bereft = {key for link in lost for key in link}
        return [numbers[key] for key in numbers.keys() & set(self._work.scans) - bereft]

    def notes(self, survey: Survey) -> list[str]:
        if self._state and not self._frame:
            return ["the reference or fixed scans have changed, so the frame is theirs and not the last run's"]
        if self._frame and not self.datum(survey._details.usable):
            until = "; the old frame returns with its scans" if self._hold_delivered else ""
            return [f"no scan of the last run is left, so the frame is a new one{until}"]
        if self._frame and self._frame.guidance != survey._details.guidance:
            return [f"the control, picks or links that the job gives have changed, {self._what_moved(survey)}"]
        if self._frame and self._is_released:
            return [f"hold_delivered is off, {self._what_moved(survey)}"]
        return []

    def _what_moved(self, survey: Survey) -> str:
        if self._hold_delivered:
            return "but held scans stay where they were delivered; to move them, run once without hold_delivered"
        details, delivered = survey._details, self._frame.delivered if self._frame else {}
        moves = [
            lengths(
                move(one.facts.frame.centre, survey.poses[scan.name] - delivered[scan.key])
                * details.datum.frame.axis_scales
            )
            for scan, one in zip(details.usable, details.overviews, strict=True)
            if scan.name in survey.poses and scan.key in delivered
        ]
        most = length(float(max(moves, default=0)), "metre" if details.is_metric else "file unit")
        return f"so the scans of the last run have moved by up to {most}"

    def next_state(self, survey: Survey, outputs: dict[str, Path]) -> State:
        """A scan that this run lacked, or could not read, keeps its pose for as long as the frame lasts."""
        earlier, usable = self._frame, survey._details.usable
        state = State.after(survey, self._pinned or (earlier.pinned if earlier else []), outputs)
        state.in_order, state.held_on_control = self._in_order, self._hold_delivered and bool(survey.control)
        if earlier and not self._pinned:
            state.pins_whole_files = earlier.pins_whole_files
        if self._state and self._hold_delivered:
            owners = {stem.lower(): name for name, stem in state.stems.items()}
            for name, stem in self._state.stems.items():
                owner = owners.get(stem.lower())
                if owner is None or name.endswith(f"/{owner}"):
                    state.stems.pop(owner or name, None)
                    state.stems[name] = stem
        if survey.control and not self._hold_delivered:
            return state  # control gives the frame anew, and an absent scan's pose may be in another
        if earlier and self.datum(usable):
            here = {scan.key for scan in usable}
            state.delivered |= {key: pose for key, pose in earlier.delivered.items() if key not in here}
            state.by_order += [key for key in earlier.by_order if key not in here]
            state.by_link += [key for key in earlier.by_link if key not in here]
            state.suspended = earlier.suspended
        elif earlier and self._hold_delivered:
            state.suspended = earlier.suspended or earlier
        return state
