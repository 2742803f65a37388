"""load → downsample → normals → features, as tasks, for each scan of a survey that has no features yet."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from dualreg_cy.pipeline.datum import require_readable
from dualreg_cy.pipeline.scan_files import SURVEY_SCAN_POINTS, ScanFile, ScanOverview, plan_survey, reason_for
from dualreg_cy.pipeline.stages import SharedScales

from . import tasks
from .brief import BriefRunner
from .cache.references import ScanRef
from .cache.store import Store
from .conventions import Future
from .runners import Runner
from .survey_tasks import describe

STAGES_AFTER_LOAD: tuple[Any, ...] = (tasks.downsample, tasks.normals, describe)
# A task that waits for the one before it blocks a thread, so a scan's stages are queued this many scans apart.
LAG_SCANS_PER_THREAD = 2


@dataclass(frozen=True)
class Preparation:
    """All by the scans' names."""

    plan: SharedScales
    refs: dict[str, ScanRef]
    cards: dict[str, ScanOverview]
    last_tasks: dict[str, Future]  # of the scans that this run prepared
    failures: dict[str, str]


def prepare_scans(
    runner: Runner,
    store: Store,
    scans: list[ScanFile],
    pinned: list[ScanFile],
    plan: SharedScales | None,
    voxel_size: float | None,
) -> Preparation:
    """`plan` is an earlier run's. One bad scan does not stop the others."""
    refs = {scan.name: ScanRef(store, scan, SURVEY_SCAN_POINTS, 1, "load", plan) for scan in scans}
    cards = {name: card for name, ref in refs.items() if plan and (card := store.get(ref.key("card")))}
    new = [scan for scan in scans if scan.name not in cards]
    chains: dict[str, list[Future]] = {}
    failures: dict[str, str] = {}

    def drop_failed_chains() -> None:
        for name in list(chains):
            try:
                for future in chains[name]:  # in order, so that a failure is told by the task that met it
                    future.result()
            except Exception as error:
                failures[name] = reason_for(error, refs[name].file.path)
                del chains[name]
        require_readable(scans, pinned, failures)

    with runner.for_scans([scan.path for scan in new]) as each:
        for scan in new:
            refs[scan.name] = replace(refs[scan.name], is_brief=isinstance(each, BriefRunner))
            chains[scan.name] = [each.submit(tasks.load, refs[scan.name])]
        drop_failed_chains()
        plan = plan or plan_survey([refs[name].summary() for name in chains], voxel_size)
        names = list(chains)
        for place, stage in _staggered(len(names), LAG_SCANS_PER_THREAD * runner.width):
            name = names[place]
            # The reference itself and not the future, because a run is named before its futures are resolved.
            chains[name].append(each.submit(stage, refs[name].after("load", plan), chains[name][-1:]))
        drop_failed_chains()
    refs = {name: ref.after("features", plan) for name, ref in refs.items()}
    cards |= {name: refs[name].card() for name in chains}
    return Preparation(plan, refs, cards, {name: chain[-1] for name, chain in chains.items()}, failures)


def _staggered(count: int, lag: int) -> Iterator[tuple[int, Any]]:
    """Each scan's place with each stage. Few scans are half done at a time, so they stay in memory."""
    for front in range(count + lag * (len(STAGES_AFTER_LOAD) - 1)):
        for step, stage in enumerate(STAGES_AFTER_LOAD):
            if 0 <= (place := front - step * lag) < count:
                yield place, stage
