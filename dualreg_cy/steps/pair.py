"""The one pair driver. Python's stages keep their results in memory, and Prefect's tasks keep theirs on disk."""

import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.options import PairOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.threads import for_each
from dualreg_cy.estimator.matches import Matches
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.stages import as_cloud, choose_pair_scales
from dualreg_cy.pairwise.register import register
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.pairwise.rescale import rescale

from .scan_steps import SCAN_STAGES, facts_step, stage_step
from .step import Stage, Step, Store, key_of


class StagedScan:
    """A scan after one of the stages. `cloud` holds that stage's points, in the file's coordinates.

    It is no data class, whose fields Prefect would search for futures and draw as false edges.
    """

    def __init__(
        self, store: Store, source: ScanSource, threads: int, steps: list[Step[Any]], shared: SharedScales | None = None
    ) -> None:
        """`steps` are those of the stages so far, from `load` on. `shared` are the scales of those after `load`."""
        self.store, self.source, self.threads, self.steps, self.shared = store, source, threads, steps, shared

    def __str__(self) -> str:
        return self.source.name

    def __repr__(self) -> str:
        return f"<{self} after {self.steps[-1].stage}: {self.value}>"

    @property
    def path(self) -> Path | None:
        return self.source.path

    @property
    def value(self) -> Any:
        """The result of the latest stage. Asking for it does any work that is still to do."""
        return self.steps[-1].result(self.store)

    @property
    def facts(self) -> CloudFacts:
        return facts_step(self.steps[0]).result(self.store)

    @property
    def cloud(self) -> Cloud:
        return as_cloud(self.value)

    def after(self, stage: Stage, shared: SharedScales | None = None, oriented: bool = True) -> "StagedScan":
        """Runs the stages up to `stage`, at the given scales, or else at the scan's own."""
        shared, count = shared or self.shared or scales_for(self, self, None), SCAN_STAGES.index(stage) + 1
        steps = self.steps[: count if shared == self.shared else 1]
        for following in SCAN_STAGES[len(steps) : count]:
            steps.append(stage_step(steps[-1], following, shared, self.threads, oriented or following != "features"))
        steps[-1].result(self.store)
        return StagedScan(self.store, self.source, self.threads, steps, shared)

    def downsampled(self, partner: "StagedScan | None", voxel_size: float | None) -> "StagedScan":
        keeps_scales = self.shared and not partner and voxel_size is None
        return self.after("downsample", None if keeps_scales else scales_for(self, partner or self, voxel_size))


def require_staged(stage: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if not isinstance(value, StagedScan):
            raise InputError(
                f"{stage}: `{name}` must be what `load` or a later stage returns, got {type(value).__name__}"
            )


Prepare = Callable[[list[StagedScan], SharedScales], list[StagedScan]]


def scales_for(source: StagedScan, target: StagedScan, voxel_size: float | None) -> SharedScales:
    return choose_pair_scales(source.facts, target.facts, voxel_size)


def prepare_together(scans: list[StagedScan], shared: SharedScales) -> list[StagedScan]:
    """Takes both scans through the stages at once. Descriptors use the normals' signs only if both scans know them."""
    threads = scans[0].threads
    if all(scan.shared == shared and len(scan.steps) == len(SCAN_STAGES) for scan in scans):
        return scans
    scans = for_each(lambda scan: scan.after("normals", shared), scans, threads)
    oriented = all(scan.value.scan.has_evident_view for scan in scans)
    return for_each(lambda scan: scan.after("features", shared, oriented), scans, threads)


def register_step(
    source: StagedScan,
    target: StagedScan,
    options: PairOptions,
    initial: Floats | None,
    matches: Matches | None = None,
    search: bool = True,
    prepare: Prepare = prepare_together,
) -> Step[Registration]:
    """Brings two scans from any stage to the same scales, and returns the step that registers them."""
    threads, given = source.threads, (options, None if initial is None else initial.tolist())
    if options.scale:
        loads, work = (source.steps[0], target.steps[0]), partial(_rescale, options, initial, threads)
        rescaled = Step("load", str(source), key_of("rescale", *(one.key for one in loads), *given), work, loads)
        source = StagedScan(source.store, source.source, threads, [rescaled])
    shared = source.shared
    if shared is None or shared != target.shared or options.voxel_size:
        shared = scales_for(source, target, options.voxel_size)
    source, target = prepare([source, target], shared)
    inputs = source.steps[-1], target.steps[-1], source.steps[0], target.steps[0]
    key = key_of("pair", inputs[0].key, inputs[1].key, *given, _checksum(matches), search)
    work = partial(_register, options, initial, threads, matches, search)
    return Step("register", f"{source} + {target}", key, work, inputs)


def _checksum(matches: Matches | None) -> str | None:
    if not isinstance(matches, Matches):
        return None
    return hashlib.sha256(matches.source_points.tobytes() + matches.target_points.tobytes()).hexdigest()


def _rescale(options: PairOptions, initial: Floats | None, threads: int, source: Any, target: Any) -> Any:
    return rescale(source, target, options, initial, threads)


def _register(
    options: PairOptions, initial: Floats | None, threads: int, matches: Matches | None, search: bool, *scans: Any
) -> Registration:
    source, target, loaded_source, loaded_target = scans
    return register(
        source, target, (loaded_source, loaded_target), options, initial, threads, matches=matches, search=search
    )
