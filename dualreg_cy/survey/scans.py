"""Takes a survey's scans through load, downsample, normals and features, at scales that all of them share."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Singles
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.text import listed
from dualreg_cy.core.units import unit_name
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.loaded import Loaded
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged, choose_survey_scales
from dualreg_cy.features.view import View
from dualreg_cy.io.scans import reason_for
from dualreg_cy.steps.scan_steps import SCAN_STAGES, facts_step, load_unchanged, rough_seconds, stage_step, step_after
from dualreg_cy.steps.step import Runner, Step, StoreError, key_of

from .linking.signature import Signature, signature_of

Result = TypeVar("Result")
# Every scan waits in memory until the shared scales are known. This is several times what the finest level keeps.
SURVEY_SCAN_POINTS = 200_000


@dataclass(frozen=True)
class ScanOverview:
    """What the survey driver keeps of a prepared scan. The points themselves stay with the runner."""

    facts: CloudFacts
    signature: Signature
    view: View
    digest: bytes  # of its points and its time, which a file's other bytes do not change

    @property
    def frame(self) -> Frame:
        return self.facts.frame

    @property
    def station(self) -> Singles:
        """The scanner's position in the working frame where it is evident, and else the cloud's centre."""
        return self.view.position if self.view.is_evident else self.view.probes.mean(axis=0)

    def __str__(self) -> str:
        return "described, and ready to be paired"


@dataclass(frozen=True)
class PreparedScans:
    """A survey's scans after the features stage. A scan's number is its place in `usable`."""

    given: list[ScanSource]  # in the user's order, with those that failed
    failures: dict[str, str]  # the reasons, by name
    usable: list[ScanSource]  # in the order of their digests, so that neither names nor order affect a result
    overviews: list[ScanOverview]
    described: list[Step[Staged[Scan]]]  # the step that gives each scan's points and descriptors
    shared: SharedScales

    @cached_property
    def names(self) -> list[str]:
        return [scan.name for scan in self.usable]

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    def numbered(self, pairs: Sequence[tuple[str, str]]) -> set[tuple[int, int]]:
        """Turns pairs of names into pairs of numbers, the lower first. A pair with a scan that failed is dropped."""
        ends = [(self.numbers[a], self.numbers[b]) for a, b in pairs if a in self.numbers and b in self.numbers]
        return {(min(pair), max(pair)) for pair in ends}

    @property
    def declare_a_unit(self) -> bool:
        return any(one.frame.unit_is_declared for one in self.overviews)

    @property
    def warnings(self) -> list[str]:
        found = [text for one in self.overviews for text in (*one.facts.warnings, one.facts.grid_objection) if text]
        silent = [one.facts.name for one in self.overviews if not one.frame.unit_is_declared]
        if silent and self.shared.unit != 1:
            found.append(
                f"{listed(sorted(silent))}: no unit is declared, so that of the other scans is taken, the "
                f"{unit_name(self.shared.unit)}. If that is wrong, state the unit, as in --unit m"
            )
        return list(dict.fromkeys(found))


def prepare_scans(
    scans: list[ScanSource],
    required: Sequence[ScanSource],
    voxel_size: float | None,
    shared: SharedScales | None,
    runner: Runner,
) -> PreparedScans:
    """Chooses the scales unless `shared` gives them. A scan that fails is left out, unless it is `required`."""
    failures: dict[str, str] = {}

    def run_for_each_scan(steps: dict[str, Step[Result]]) -> dict[str, Result]:
        left, results = [scan for scan in scans if scan.name not in failures], {}
        wanted = [steps[scan.name] for scan in left]
        outcomes = runner.run(wanted)
        for scan, outcome in zip(left, outcomes, strict=True):
            if isinstance(outcome, StoreError):
                raise outcome
            if isinstance(outcome, Exception):
                failures[scan.name] = reason_for(outcome, scan)
            else:
                results[scan.name] = outcome
        _require_readable(scans, required, failures)
        return results

    loads = {scan.name: _load_step(scan) for scan in scans}
    if shared is None:
        facts = run_for_each_scan({name: facts_step(loaded) for name, loaded in loads.items()})
        shared = choose_survey_scales(list(facts.values()), voxel_size)
    described = {name: _described_step(loaded, shared) for name, loaded in loads.items()}
    overviews = run_for_each_scan(
        {name: step_after(step, "features", "overview", _overview_of) for name, step in described.items()}
    )
    usable = sorted(
        (scan for scan in scans if scan.name in overviews), key=lambda scan: (overviews[scan.name].digest, scan.name)
    )
    names = [scan.name for scan in usable]
    return PreparedScans(scans, failures, usable, [overviews[n] for n in names], [described[n] for n in names], shared)


def _require_readable(scans: Sequence[ScanSource], required: Sequence[ScanSource], failures: dict[str, str]) -> None:
    for scan in required:
        if scan.name in failures:
            raise InputError(f"{failures[scan.name]} (this scan gives the survey its frame)")
    if len(failures) == len(scans):
        raise InputError(f"no scan can be used: {failures[scans[0].name]}")


def _load_step(scan: ScanSource) -> Step[Loaded]:
    key = key_of("load", scan.key, scan.name, scan.options)
    return Step("load", scan.name, key, partial(_load, scan), (), rough_seconds(scan))


def _load(scan: ScanSource) -> Loaded:
    """Loads a scan and forgets its path, since a job's cache lies in the folder that is delivered."""
    loaded = load_unchanged(scan, SURVEY_SCAN_POINTS)
    return replace(loaded, facts=replace(loaded.facts, path=None))


def _described_step(loaded: Step[Loaded], shared: SharedScales) -> Step[Staged[Scan]]:
    step: Step[Any] = loaded
    for stage in SCAN_STAGES[1:]:
        step = stage_step(step, stage, shared, threads=1, uses_up=True)
    return step


def _overview_of(described: Staged[Scan]) -> ScanOverview:
    scan, signature = described.scan, signature_of(described.scan, 1)
    if signature is None or scan.view is None:
        raise InputError(f"{described.facts.name}: no surfaces show at a voxel of {scan.scales.feature_voxel:.3g}")
    place_and_time = repr((described.facts.frame.centre.tolist(), described.facts.start_time)).encode()
    digest = hashlib.sha256(scan.points.tobytes() + place_and_time).digest()
    return ScanOverview(described.facts, signature, scan.view, digest)
