"""The stages of one scan as steps, for surveys and for Prefect's tasks."""

import hashlib
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.features import stages
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.loaded import MAX_LOADED_POINTS, Loaded
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged
from dualreg_cy.pairwise.register import register
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.pairwise.rescale import rescale
from dualreg_cy.results.survey import ScanFile, ScanOverview
from dualreg_cy.survey.linking.signature import signature_of

from .load import load
from .scan_files import require_unchanged, rough_seconds
from .steps import Stage, Step, key_of

# Every scan waits in memory until the shared scales are known. This is several times what the finest level keeps.
SURVEY_SCAN_POINTS = 200_000
MAX_STAGE_SECONDS = 0.2  # of a stage after loading, however large its file


def load_step(
    scan: ScanFile | Cloud, most: int = MAX_LOADED_POINTS, unit: str | None = None, crs: str | None = None
) -> Step[Loaded]:
    if isinstance(scan, Cloud):
        content = hashlib.sha256(scan.points.data).hexdigest()
        sensor, own = None if scan.sensor is None else scan.sensor.tolist(), scan.crs and scan.crs.to_wkt()
        key = key_of("load", content, sensor, own, scan.metres_per_unit, scan.name, unit, crs)
        return Step("load", scan.name or "cloud", key, partial(load, scan, unit=unit, crs=crs))
    # Messages name the path, so results go with it as well as with the content.
    key = key_of("load", scan.key, str(scan.path), most, unit, crs)
    return Step("load", scan.name, key, partial(_load_file, scan, most, unit, crs), (), rough_seconds(scan))


def survey_load_step(scan: ScanFile, unit: str | None) -> Step[Loaded]:
    return load_step(scan, SURVEY_SCAN_POINTS, unit)


def _load_file(scan: ScanFile, most: int, unit: str | None, crs: str | None) -> Loaded:
    if scan.error:
        raise InputError(scan.error)
    loaded = load(scan.path, scan=scan.part, most=most, unit=unit, crs=crs)
    require_unchanged(scan)
    return loaded


def facts_step(loaded: Step[Loaded]) -> Step[CloudFacts]:
    return _after(loaded, "load", "facts", attrgetter("facts"))


def stage_steps(loaded: Step[Loaded], shared: SharedScales, threads: int, keep_all: bool) -> dict[Stage, Step[Any]]:
    """Unless `keep_all`, each stage's result is dropped once the next stage has its own."""
    steps: dict[Stage, Step[Any]] = {"load": loaded}
    works: dict[Stage, Callable[..., Any]] = {
        "downsample": partial(stages.downsample, shared=shared),
        "normals": partial(stages.normals, threads=threads),
        "features": partial(stages.features, oriented=True, threads=threads),
    }
    before: Step[Any] = loaded
    for stage, work in works.items():
        steps[stage] = before = _after(before, stage, stage, work, shared, uses_up=not keep_all)
    return steps


def described_step(loaded: Step[Loaded], shared: SharedScales) -> Step[Staged[Scan]]:
    """Of a survey's scan."""
    return stage_steps(loaded, shared, 1, keep_all=False)["features"]


def overview_step(described: Step[Staged[Scan]]) -> Step[ScanOverview]:
    return _after(described, "features", "overview", _overview_of)


def _overview_of(described: Staged[Scan]) -> ScanOverview:
    scan, signature = described.scan, signature_of(described.scan, 1)
    if signature is None or scan.view is None:
        raise InputError(f"{described.facts.name}: no surfaces show at a voxel of {scan.scales.feature_voxel:.3g}")
    return ScanOverview(described.facts, signature, scan.view)


def _after(
    before: Step[Any], stage: Stage, kind: str, work: Callable[..., Any], *settings: object, uses_up: bool = False
) -> Step[Any]:
    key = key_of(kind, before.key, *settings)
    seconds = before.rough_seconds if stage == "load" else min(before.rough_seconds, MAX_STAGE_SECONDS)
    return Step(stage, before.subject, key, work, (before,), seconds, uses_up)


def rescale_step(
    source: Step[Loaded], target: Step[Loaded], settings: PairSettings, initial: ArrayLike | None, threads: int
) -> Step[Loaded]:
    start = None if initial is None else as_transform(initial, "initial")
    key = key_of("rescale", source.key, target.key, settings, None if start is None else start.tolist())
    work = partial(rescale, settings=settings, initial=start, threads=threads)
    return Step("load", source.subject, key, work, (source, target))


def register_step(
    source: Step[Staged[Scan]],
    target: Step[Staged[Scan]],
    loaded: tuple[Step[Loaded], Step[Loaded]],
    settings: PairSettings,
    initial: ArrayLike | None,
    threads: int,
) -> Step[Registration]:
    start = None if initial is None else as_transform(initial, "initial")
    key = key_of("pair", source.key, target.key, settings, None if start is None else start.tolist())
    work = partial(_register, settings, start, threads)
    return Step("register", f"{source.subject} + {target.subject}", key, work, (source, target, *loaded))


def _register(settings: PairSettings, initial: Floats | None, threads: int, *clouds: Any) -> Registration:
    source, target, loaded_source, loaded_target = clouds
    return register(source, target, (loaded_source, loaded_target), settings, initial, threads)
