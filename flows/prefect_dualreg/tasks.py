"""The six public tasks: load → downsample → normals → features → register → export.

They pass small references to each other, and keep the data in a cache. Call them, or use `.submit` or `.map`.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from dualreg_cy import InputError, Matches, stages
from dualreg_cy.api.keywords import taking
from dualreg_cy.core.cloud import Cloud, PathArg
from dualreg_cy.core.geometry import as_transform
from dualreg_cy.core.options import LoadOptions, PairOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.threads import thread_count
from dualreg_cy.core.validation import local_path
from dualreg_cy.delivery.pair import check_pair_outputs, deliver_pair
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.io.scans import with_checksum
from dualreg_cy.report.models import PairReport
from dualreg_cy.steps.pair import StagedScan, register_step, require_staged
from dualreg_cy.steps.scan_steps import load_step

from .cache.inputs import note_loaded, was_loaded
from .cache.references import PairRef
from .cache.store import DiskStore, user_store
from .run_names import name_of, names_of
from .stage_task import log, stage_task

__all__ = ["downsample", "export", "features", "load", "normals", "register"]

USER_CACHE_BYTES = 2e9


@stage_task("load")
@taking(LoadOptions, "path cache threads unit crs")
def load(path: Any, cache: PathArg | None = None, *, options: LoadOptions) -> StagedScan:
    """Reads a scan. A file of over two million points is thinned as it is read; `export` still writes all of them.

    Args:
        path: A file, a `dualreg_cy.Cloud` or an (N, 3) array. A cloud's `name` names its task runs.
        cache: A folder for the stages' results, which all workers can reach. By default the user's cache folder.

    Returns:
        A reference for `downsample`. Its `cloud` holds the points, in the file's coordinates and units.

    Example:
        scans = load.map(["station_1.laz", "station_2.laz"])
    """
    if isinstance(path, StagedScan):
        return path
    store, source = DiskStore(local_path(cache).absolute()) if cache else user_store(), ScanSource.of(path, "", options)
    if not cache:
        store.trim(USER_CACHE_BYTES)
    if isinstance(source.content, Cloud):
        source = replace(source, name=name_of(source.content))
    else:
        source = replace(source, content=source.content.absolute())
        note_loaded(store, Path(source.label))
    source = with_checksum(source)
    scan = StagedScan(store, source, thread_count(options.threads), [load_step(source, options.crs)])
    log(f"{scan.path or scan}: {scan.facts}")
    for warning in scan.facts.warnings:
        log(warning, logging.WARNING)
    return scan


@stage_task("downsample")
def downsample(scan: StagedScan, partner: StagedScan | None = None, voxel_size: float | None = None) -> StagedScan:
    """Thins a scan, at a scale that is chosen from the data.

    Args:
        scan: From `load`.
        partner: The loaded scan that it will be registered with. Both need the same scale, so without a partner or a
            `voxel_size`, `register` may have to run the stages again.
        voxel_size: The feature voxel, in metres if a file declares its unit.

    Returns:
        A reference for `normals`. Its `cloud` holds the thinned points.

    Example:
        source, target = downsample(source, partner=target), downsample(target, partner=source)
    """
    return _logged(stages.downsample(scan, partner, voxel_size))


@stage_task("normals")
def normals(scan: StagedScan) -> StagedScan:
    """Finds where the scanner stood, and fits normals that face it.

    Args:
        scan: From `downsample`. If that stage was skipped, this task does its work too.

    Returns:
        A reference for `features`.

    Example:
        scan = normals(downsample(load("station_1.laz")))
    """
    return _logged(stages.normals(scan))


@stage_task("features")
def features(scan: StagedScan) -> StagedScan:
    """Computes FPFH descriptors.

    Args:
        scan: From `normals`. This task also does the work of any stage that was skipped.

    Returns:
        A reference for `register`.

    Example:
        scans = features.map(normals.map(downsample.map(load.map(paths))))
    """
    return _logged(stages.features(scan))


@stage_task("register", subjects=2)
@taking(PairOptions, "source target initial level seed voxel_size max_move scale")
def register(
    source: StagedScan, target: StagedScan, initial: Any = None, matches: Matches | None = None, *, options: PairOptions
) -> PairRef:
    """Finds and judges the pose. Scans at different scales first go through the stages again, as tasks of their own.

    Args:
        source, target: From `features`, or from an earlier stage, in which case the rest are run first.
        initial: A 4×4 transform to try. It loses if it is wrong.
        matches: Matches of your own, in the files' coordinates. Their poses compete with those that are found.

    Returns:
        A reference for `export`. It has the `verdict`, the `transform` from the source's coordinates to the
        target's, and the whole `result`, which is a `dualreg_cy.Registration`.

    Example:
        pair = register(source, target)
        assert pair.verdict == "good", pair.result.reasons
    """
    require_staged("register", source=source, target=target)
    start = None if initial is None else as_transform(initial, "initial")
    pair = PairRef(source, target, register_step(source, target, options, start, matches, prepare=_prepare_as_tasks))
    level_of_log = logging.INFO if pair.verdict == "good" else logging.WARNING
    log(f"{' onto '.join(names_of([source, target]))}: {pair.result}", level_of_log)
    return pair


@stage_task("export")
def export(
    pair: PairRef,
    output: PathArg | None = None,
    html: PathArg | None = None,
    force: bool = False,
    title: str | None = None,
) -> PairReport:
    """Writes what `load` was given as the source, moved onto the target, if the verdict is good.

    Args:
        pair: From `register`.
        output: A .laz, .las, .ply or .e57 file. The report is written beside it as .json, whatever the verdict.
        html: A file for a page with pictures.
        force: Write the cloud though the verdict is not good.
        title: Heads the page.

    Returns:
        The report, as a pydantic model. Its `output` is None if no cloud was written.

    Example:
        report = export(pair, "registered.laz")
    """
    if not isinstance(pair, PairRef):
        got = "a scan" if isinstance(pair, StagedScan) else type(pair).__name__
        raise InputError(f"export: `pair` must be what `register` returns, got {got}")
    if not (pair.source.path and pair.target.path):
        stores = [pair.source.store, pair.target.store, user_store()]
        check_pair_outputs([path for path in (output, html) if path and was_loaded(stores, Path(path))], output, html)
    report = deliver_pair(replace(pair.result, title=title), pair.source.source, output, html, force)
    for warning in report.warnings:
        if warning not in pair.source.facts.warnings + pair.target.facts.warnings:  # `load` has logged those
            log(warning, logging.WARNING)
    cause = f"the verdict is {report.verdict}" if output else "no output was given"
    log(f"wrote {report.output}" if report.output else f"no cloud was written, because {cause}")
    return report


def _logged(scan: StagedScan) -> StagedScan:
    log(f"{scan}: {scan.value}")
    return scan


def _prepare_as_tasks(scans: list[StagedScan], shared: SharedScales) -> list[StagedScan]:
    return [_at_scales(scan, shared) for scan in scans]


def _at_scales(scan: StagedScan, shared: SharedScales) -> StagedScan:
    if scan.shared == shared:
        return scan.after("features")
    log(
        f"{scan}: this pair needs a voxel of {shared.scales.feature_voxel:.3g}, so the scan is thinned and described "
        "for it; give `downsample` the partner or a voxel size to do that only once"
    )
    return features(normals(downsample(scan.after("load", shared))))
