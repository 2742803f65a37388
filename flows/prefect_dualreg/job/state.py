"""What a job remembers between runs: its frame, its scales, what it delivered and what it tried."""

import json
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.options import PoseOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.validation import checked
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.survey.datum import Datum
from dualreg_cy.survey.entries import Transform, Vector
from dualreg_cy.survey.linking.links import PREDICTED, Effort, PairJob
from dualreg_cy.survey.result import AlignedSurvey

STATE_FILE, STATE_VERSION = "state.json", 1


class StoredFrame(BaseModel):
    reference: str
    centre: Vector
    unit: float
    height_ratio: float
    unit_is_declared: bool
    wkt: str | None
    geotiff_hex: dict[int, str]
    metres_per_unit: tuple[float, float] | None
    crs_is_stated: bool = False  # by the job, which may state another next time


class Prediction(BaseModel):
    """A try that began from a run's own poses. Given the same start, the next run finds its result in the cache."""

    source: int  # scans are numbered as in the state's `scans`
    target: int
    effort: Effort
    hints: list[Transform]
    max_drift: float | None
    companions: tuple[dict[int, Transform], dict[int, Transform]]

    @classmethod
    def of(cls, job: PairJob) -> "Prediction":
        companions = [{scan: pose.tolist() for scan, pose in one.items()} for one in job.companions]
        return cls.model_validate(vars(job) | {"hints": job.hints.tolist(), "companions": companions})

    def job(self, numbers: dict[int, int]) -> PairJob | None:
        """Returns the try with the scans' new `numbers`, or None if one of its scans is gone."""
        if not numbers.keys() >= {self.source, self.target, *self.companions[0], *self.companions[1]}:
            return None
        ours, theirs = ({numbers[scan]: np.array(pose) for scan, pose in one.items()} for one in self.companions)
        ends = numbers[self.source], numbers[self.target]
        return PairJob(*ends, self.effort, np.array(self.hints), self.max_drift, (ours, theirs))


class State(BaseModel):
    """Scans are known by the keys of their content. The fields are spelled out so that the format cannot drift."""

    schema_version: Literal[1]
    settings: PoseOptions
    pinned: list[str]  # the reference and the fixed scans, where the job names them
    voxel: float
    has_detail: bool
    assumed_unit: float
    frame: StoredFrame
    anchor: str  # the scan that holds the frame when no other does
    scans: list[str]
    delivered: dict[str, Transform]  # also of scans that the last run lacked
    stems: dict[str, str]  # by name: a new scan must not take an old one's output
    tried: list[tuple[str, str, Effort]]
    linked: list[tuple[str, str]]
    predictions: list[Prediction] = []
    in_order: bool = False
    guidance: str = ""  # stands for the control, the picks and the forbidden and wanted links
    by_order: list[str] = []  # of the delivered scans, those that only the order of capture placed
    by_link: list[str] = []  # and those that only a link which the job names placed
    held_on_control: bool = False  # the control may then want the scans elsewhere
    pins_whole_files: bool = False  # early states pin only the first scan of a fixed file
    suspended: "State | None" = None  # an earlier frame with held scans, all of which were absent

    @classmethod
    def after(cls, survey: AlignedSurvey, pinned: list[str], outputs: dict[str, Path]) -> "State":
        usable, shared = survey.prepared.usable, survey.prepared.shared
        keys = {scan.name: scan.key for scan in usable}
        datum, frame, georeference = survey.datum, survey.datum.frame, survey.datum.georeference
        return cls(
            schema_version=1,
            settings=survey.options.only(PoseOptions),
            pinned=pinned,
            pins_whole_files=True,
            voxel=shared.scales.voxel,
            has_detail=shared.scales.has_detail,
            assumed_unit=shared.unit,
            frame=StoredFrame(
                reference=survey.reference,
                centre=frame.centre.tolist(),
                unit=frame.unit,
                height_ratio=frame.height_ratio,
                unit_is_declared=frame.unit_is_declared,
                wkt=georeference.wkt,
                geotiff_hex={number: data.hex() for number, data in georeference.geotiff},
                metres_per_unit=georeference.metres_per_unit,
                crs_is_stated=datum.crs_is_stated,
            ),
            anchor=keys[next(iter(datum.held or survey.poses))],
            guidance=survey.guidance.key,
            scans=list(keys.values()),
            delivered={key: survey.poses[name].tolist() for name, key in keys.items() if name in survey.poses},
            stems={name: path.stem for name, path in outputs.items()},
            tried=[(usable[job.source].key, usable[job.target].key, job.effort) for job in survey.tried],
            predictions=[Prediction.of(job) for job in survey.tried if job.effort in PREDICTED],
            linked=[(keys[link.source], keys[link.target]) for link in survey.links if link.is_in_use],
            by_order=sorted(keys[scan.name] for scan in survey.scans if scan.by_order),
            by_link=sorted(keys[scan.name] for scan in survey.scans if scan.by_link),
        )

    def for_scans(self, scans: list[ScanSource]) -> "State":
        """Returns this state, or the suspended one if its scans are back and are at least as many."""
        keys = {scan.key for scan in scans}
        if self.suspended and len(keys & self.suspended.delivered.keys()) >= max(1, len(keys & self.delivered.keys())):
            return self.suspended
        return self

    def datum(self, scans: list[ScanSource], hold_all: bool) -> Datum | None:
        """Returns the stored frame, held by scans that are still here, or None if none of them is."""
        here = sorted((scan for scan in scans if scan.key in self.delivered), key=lambda scan: scan.key != self.anchor)
        held: dict[str, Floats] = {
            scan.name: np.array(self.delivered[scan.key])
            for scan in here
            if hold_all or scan is here[0] or scan.key in self.pinned
        }
        stored = self.frame
        frame = Frame(np.array(stored.centre), stored.unit, stored.height_ratio, stored.unit_is_declared)
        geotiff = tuple((number, bytes.fromhex(data)) for number, data in stored.geotiff_hex.items())
        georeference = Georeference(stored.wkt, geotiff, stored.metres_per_unit)
        if stored.crs_is_stated:
            georeference = Georeference(metres_per_unit=stored.metres_per_unit)
        return Datum(frame, georeference, held, stored.reference) if held else None


def read_state(path: Path) -> State | None:
    """Reads a state. A damaged one stops the job, since starting afresh could silently move what was delivered."""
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
