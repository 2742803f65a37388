"""The stages of one scan as steps: load, downsample, normals and features."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.features import stages
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.load import load
from dualreg_cy.features.loaded import MAX_LOADED_POINTS, Loaded
from dualreg_cy.features.scales import SharedScales

from .step import Stage, Step, key_of

SCAN_STAGES: tuple[Stage, ...] = ("load", "downsample", "normals", "features")
# What reading or writing a scan takes, roughly: for any scan, and for each megabyte of its file.
SCAN_SECONDS, SECONDS_PER_MB = 0.05, 0.25
MAX_STAGE_SECONDS = 0.2  # of a stage after loading, however large its file


def rough_seconds(scan: ScanSource) -> float:
    return SCAN_SECONDS + SECONDS_PER_MB * (scan.stamp[0] if scan.stamp else 0) / 1e6


def load_step(scan: ScanSource, crs: str | None = None) -> Step[Loaded]:
    # A pair may read its file again, so the result goes with the path as well as with the content.
    key = key_of("load", scan.key, scan.label, scan.options, crs)
    most = max(MAX_LOADED_POINTS, len(scan.content) if isinstance(scan.content, Cloud) else 0)
    return Step("load", scan.name, key, partial(load_unchanged, scan, most, crs), (), rough_seconds(scan))


def load_unchanged(scan: ScanSource, most: int, crs: str | None = None) -> Loaded:
    """Loads a scan, and refuses it if its file was changed meanwhile."""
    if scan.error:
        raise InputError(scan.error)
    loaded = load(scan, most, crs)
    if scan.stamp:
        from dualreg_cy.io.scans import require_unchanged  # laspy is slow to import, and arrays do not need it

        require_unchanged(scan)
    return loaded


def facts_step(loaded: Step[Loaded]) -> Step[CloudFacts]:
    """Returns a step for a scan's facts alone, so that a driver need not fetch its points."""
    return step_after(loaded, "load", "facts", attrgetter("facts"))


def stage_step(
    before: Step[Any], stage: Stage, shared: SharedScales, threads: int, oriented: bool = True, uses_up: bool = False
) -> Step[Any]:
    """Returns the step of the stage that follows `before`. With `uses_up`, the earlier result is then dropped."""
    works: dict[Stage, Callable[..., Any]] = {
        "downsample": partial(stages.downsample, shared=shared),
        "normals": partial(stages.normals, threads=threads),
        "features": partial(stages.features, oriented=oriented, threads=threads),
    }
    return step_after(before, stage, stage, works[stage], shared, oriented, uses_up=uses_up)


def step_after(
    before: Step[Any], stage: Stage, kind: str, work: Callable[..., Any], *settings: object, uses_up: bool = False
) -> Step[Any]:
    """Returns a step that calls `work` on the result of `before`. The `settings` are all else that it depends on."""
    key = key_of(kind, before.key, *settings)
    seconds = before.rough_seconds if stage == "load" else min(before.rough_seconds, MAX_STAGE_SECONDS)
    return Step(stage, before.subject, key, work, (before,), seconds, uses_up)
