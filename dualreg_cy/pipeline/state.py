"""What a job remembers between runs: its frame, its scales, what it delivered and what it tried."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.settings import Settings
from dualreg_cy.core.validation import checked
from dualreg_cy.features.scales import Scales, SharedScales
from dualreg_cy.io.atomic import write_text
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.report.models import Transform, Vector
from dualreg_cy.results.survey import Datum, ScanFile, Survey
from dualreg_cy.survey.linking.links import Effort
from dualreg_cy.survey.linking.problem import Try

STATE_VERSION = 1


class StoredFrame(BaseModel):
    reference: str
    centre: Vector
    unit: float
    height_ratio: float
    unit_is_declared: bool
    wkt: str | None
    geotiff_hex: dict[int, str]
    metres_per_unit: tuple[float, float] | None


class State(BaseModel):
    """Scans are known by the keys of their content. The fields are spelled out so that the format cannot drift."""

    schema_version: Literal[1]
    settings: Settings
    pinned: list[str]  # the reference and the fixed scans, where the job names them
    voxel: float
    has_detail: bool
    assumed_unit: float
    frame: StoredFrame
    anchor: str  # the scan that holds the frame when no other does
    scans: list[str]
    delivered: dict[str, Transform]
    stems: dict[str, str]  # by name: a new scan must not take an old one's output
    tried: list[tuple[str, str, Effort]]
    linked: list[tuple[str, str]]

    @classmethod
    def after(cls, survey: Survey, pinned: list[str], outputs: dict[str, Path]) -> "State":
        details = survey._details
        keys, frame, georeference = (
            [scan.key for scan in details.usable],
            details.datum.frame,
            details.datum.georeference,
        )
        return cls(
            schema_version=1,
            settings=details.settings,
            pinned=pinned,
            voxel=details.shared.scales.voxel,
            has_detail=details.shared.scales.has_detail,
            assumed_unit=details.shared.unit,
            frame=StoredFrame(
                reference=survey.reference,
                centre=frame.centre.tolist(),
                unit=frame.unit,
                height_ratio=frame.height_ratio,
                unit_is_declared=frame.unit_is_declared,
                wkt=georeference.wkt,
                geotiff_hex={number: data.hex() for number, data in georeference.geotiff},
                metres_per_unit=georeference.metres_per_unit,
            ),
            anchor=next(scan.key for scan in details.usable if scan.name == next(iter(details.datum.held))),
            scans=keys,
            delivered={
                scan.key: survey.poses[scan.name].tolist() for scan in details.usable if scan.name in survey.poses
            },
            stems={name: path.stem for name, path in outputs.items()},
            tried=[(keys[a], keys[b], effort) for a, b, effort in details.solution.tried],
            linked=[(keys[link.source], keys[link.target]) for link in details.solution.network.used],
        )

    def datum(self, scans: list[ScanFile], hold_all: bool) -> Datum | None:
        """The earlier frame, held by scans that are still here. None if there is none."""
        here = sorted((scan for scan in scans if scan.key in self.delivered), key=lambda scan: scan.key != self.anchor)
        held: dict[str, Floats] = {
            scan.name: np.array(self.delivered[scan.key])
            for scan in here
            if hold_all or scan is here[0] or scan.key in self.pinned
        }
        stored = self.frame
        frame = Frame(np.array(stored.centre), stored.unit, stored.height_ratio, stored.unit_is_declared)
        geotiff = tuple((number, bytes.fromhex(data)) for number, data in stored.geotiff_hex.items())
        return (
            Datum(frame, Georeference(stored.wkt, geotiff, stored.metres_per_unit), held, stored.reference)
            if held
            else None
        )


class LastRun:
    """What of a job's state still holds for this run."""

    def __init__(
        self, state: State | None, settings: Settings, pinned: Sequence[ScanFile], hold_delivered: bool = False
    ) -> None:
        self._state, self._hold_delivered, self._pinned = state, hold_delivered, [scan.key for scan in pinned]
        # Results carry over while the settings are the same, and the frame while the scans that define it are.
        self._work = state if state and state.settings == settings else None
        self._frame = state if state and self._pinned in (state.pinned, []) else None

    @property
    def stems(self) -> dict[str, str]:
        return self._state.stems if self._state else {}

    def shared_scales(self, scans: Sequence[ScanFile]) -> SharedScales | None:
        if self._work and {scan.key for scan in scans}.intersection(self._work.scans):
            return SharedScales(Scales(self._work.voxel, self._work.has_detail), self._work.assumed_unit)
        return None

    def datum(self, usable: list[ScanFile], hold_all: bool = False) -> Datum | None:
        return self._frame.datum(usable, hold_all or self._hold_delivered) if self._frame else None

    def is_unchanged(self, usable: Sequence[ScanFile]) -> bool:
        return bool(self._work and self._frame and {scan.key for scan in usable} == set(self._work.scans))

    def tried(self, usable: Sequence[ScanFile]) -> list[Try]:
        numbers = {scan.key: number for number, scan in enumerate(usable)}
        tried = self._work.tried if self._work else []
        return [(numbers[a], numbers[b], effort) for a, b, effort in tried if a in numbers and b in numbers]

    def settled(self, usable: Sequence[ScanFile]) -> list[int]:
        """The scans that need no new pairs: those seen before that have lost no neighbour."""
        if not self._work:
            return []
        numbers = {scan.key: number for number, scan in enumerate(usable)}
        bereft = {key for link in self._work.linked if not numbers.keys() >= set(link) for key in link}
        return [numbers[key] for key in numbers.keys() & set(self._work.scans) - bereft]

    def notes(self, survey: Survey) -> list[str]:
        gone = sorted(self.stems.keys() - survey.poses.keys() - survey.unplaced.keys())
        notes = [f"{name} is no longer among the scans; its registered cloud was left where it is" for name in gone]
        if self._state and not self._frame:
            return ["the reference or fixed scans have changed, so the frame is theirs and not the last run's", *notes]
        if self._frame and not self.datum(survey._details.usable):
            return ["no scan of the last run is left, so the frame is a new one", *notes]
        return notes

    def next_state(self, survey: Survey, outputs: dict[str, Path]) -> State:
        return State.after(survey, self._pinned or (self._frame.pinned if self._frame else []), outputs)


def read_state(path: Path) -> State | None:
    """A damaged state stops the job: starting afresh could silently move what was delivered."""
    if not path.exists():
        return None
    advice = "restore it, or delete it to start afresh in a frame that may differ"
    try:
        content = json.loads(path.read_bytes())
        if isinstance(content, dict) and content.get("schema_version", 0) > STATE_VERSION:
            raise InputError("it was written by a newer dualreg")
        return checked(State, content)
    except (ValueError, TypeError) as error:
        raise InputError(f"{path}: the job's state cannot be read ({str(error)[:200]}); {advice}") from error


def write_state(path: Path, state: State) -> None:
    write_text(path, state.model_dump_json())
