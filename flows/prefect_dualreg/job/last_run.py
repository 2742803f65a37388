"""What of a job's state still holds for this run, and what the next run must be told."""

from collections.abc import Collection, Sequence
from pathlib import Path

from dualreg_cy.core.geometry import lengths, move
from dualreg_cy.core.options import PoseOptions, SurveyOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.text import length
from dualreg_cy.features.scales import Scales, SharedScales
from dualreg_cy.io.writing import output_stem
from dualreg_cy.survey.datum import Datum
from dualreg_cy.survey.guidance import Guidance
from dualreg_cy.survey.previous_run import CarriedOver, PreviousRun
from dualreg_cy.survey.result import AlignedSurvey
from dualreg_cy.survey.scans import PreparedScans

from .state import State


class LastRun(PreviousRun):
    is_job = True

    def __init__(
        self, state: State | None, settings: SurveyOptions, pinned: Sequence[ScanSource], hold_delivered: bool = False
    ) -> None:
        self._state, self._hold_delivered, self._pinned = state, hold_delivered, [scan.key for scan in pinned]
        # Results carry over while the settings are the same, and the frame while the scans that define it are.
        self._work = state if state and state.settings == settings.only(PoseOptions) else None
        self._in_order = settings.in_order
        self._is_reordered = bool(state and state.in_order != settings.in_order)
        self._is_released = bool(state and state.held_on_control and not hold_delivered)
        self._frame = state if state and self._pinned in (state.pinned, []) else None
        if state and hold_delivered and not state.pins_whole_files:
            self._frame = state if state.pinned == [scan.key for scan in pinned if not scan.part] else self._frame

    def stems(self, scans: Sequence[ScanSource], folder: Path, ending: str) -> dict[str, str]:
        """Returns the stems of the scans' earlier outputs. An absent held scan keeps its own while its cloud exists."""
        # Early states hold stems that end in .copc.
        stems = {name: output_stem(Path(f"{s}.laz")) for name, s in (self._state.stems if self._state else {}).items()}
        names = {scan.name for scan in scans}
        if not self._hold_delivered:
            return {name: stem for name, stem in stems.items() if name in names}
        for scan in (scan for scan in scans if scan.name not in stems):
            # While b/scan.laz is absent, a/scan.laz is called scan.laz.
            whole = Path(scan.label).as_posix() + ("" if scan.part is None else f"#{scan.part + 1}")
            if longer := next((name for name in stems if name not in names and whole.endswith(f"/{name}")), None):
                stems[scan.name] = stems.pop(longer)
        return {name: stem for name, stem in stems.items() if name in names or (folder / f"{stem}.{ending}").exists()}

    def shared_scales(self, scans: Sequence[ScanSource]) -> SharedScales | None:
        if self._work and {scan.key for scan in scans}.intersection(self._work.scans):
            return SharedScales(Scales(self._work.voxel, self._work.has_detail), self._work.assumed_unit)
        return None

    def carried_over(self, scans: PreparedScans, guidance: Guidance) -> CarriedOver:
        usable, numbers = scans.usable, {scan.key: number for number, scan in enumerate(scans.usable)}
        work = self._work
        tried, predictions, earlier = (work.tried, work.predictions, work.scans) if work else ([], [], [])
        renumbered = {number: numbers[key] for number, key in enumerate(earlier) if key in numbers}
        by_order, by_link = (self._frame.by_order, self._frame.by_link) if self._frame else ([], [])
        return CarriedOver(
            # Control gives the frame anew in each run, unless the job holds what it has delivered.
            datum=None if guidance.control and not self._hold_delivered else self.datum(usable),
            unchanged=self.datum(usable, hold_all=True) if self._is_unchanged(numbers, guidance.key) else None,
            tried=[(numbers[a], numbers[b], effort) for a, b, effort in tried if a in numbers and b in numbers],
            predictions=[job for one in predictions if (job := one.job(renumbered))],
            settled=self._settled(
                numbers, [(usable[a].key, usable[b].key) for a, b in scans.numbered(guidance.forbidden)]
            ),
            by_order=frozenset(number for number, scan in enumerate(usable) if scan.key in by_order),
            by_link=frozenset(number for number, scan in enumerate(usable) if scan.key in by_link),
        )

    def datum(self, usable: list[ScanSource], hold_all: bool = False) -> Datum | None:
        return self._frame.datum(usable, hold_all or self._hold_delivered) if self._frame else None

    def _is_unchanged(self, keys: Collection[str], guidance: str) -> bool:
        is_same = self._work and self._frame and self._work.guidance == guidance and {*keys} == {*self._work.scans}
        return bool(is_same) and not self._is_reordered and not self._is_released

    def _settled(self, numbers: dict[str, int], forbidden: list[tuple[str, str]]) -> list[int]:
        """Returns the scans that need no new pairs: those seen before that have lost no link."""
        if not self._work or self._is_reordered:
            return []
        cut = set(map(frozenset, forbidden))
        lost = [link for link in map(frozenset, self._work.linked) if link in cut or not numbers.keys() >= link]
        return [numbers[key] for key in numbers.keys() & set(self._work.scans) - {key for link in lost for key in link}]

    def warnings(self, survey: AlignedSurvey) -> list[str]:
        """Says why the frame has changed or the scans have moved since the last run, if they have."""
        if self._state and not self._frame:
            return ["the reference or fixed scans have changed, so the frame is theirs and not the last run's"]
        if self._frame and not self.datum(survey.prepared.usable):
            until = "; the old frame returns with its scans" if self._hold_delivered else ""
            return [f"no scan of the last run is left, so the frame is a new one{until}"]
        if self._frame and self._frame.guidance != survey.guidance.key:
            return [f"the control, picks or links that the job gives have changed, {self._what_moved(survey)}"]
        if self._frame and self._is_released:
            return [f"hold_delivered is off, {self._what_moved(survey)}"]
        return []

    def _what_moved(self, survey: AlignedSurvey) -> str:
        if self._hold_delivered:
            return "but held scans stay where they were delivered; to move them, run once without hold_delivered"
        scans, delivered = survey.prepared, self._frame.delivered if self._frame else {}
        moves = [
            lengths(
                move(one.frame.centre, survey.poses[scan.name] - delivered[scan.key]) * survey.datum.frame.axis_scales
            )
            for scan, one in zip(scans.usable, scans.overviews, strict=True)
            if scan.name in survey.poses and scan.key in delivered
        ]
        most = length(float(max(moves, default=0)), survey.length_unit)
        return f"so the scans of the last run have moved by up to {most}"

    def next_state(self, survey: AlignedSurvey, outputs: dict[str, Path]) -> State:
        """Returns the state to store. A scan that this run lacked keeps its pose for as long as the frame lasts."""
        earlier, usable = self._frame, survey.prepared.usable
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
