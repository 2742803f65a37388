"""The six public tasks: load → downsample → normals → features → register → export.

They pass small references to each other, and keep the data in a cache. Call them, or use `.submit` or `.map`.
"""

import logging
import os
from pathlib import Path
from typing import Any

from dualreg_cy import Cloud
from dualreg_cy.pipeline import interface as library
from dualreg_cy.pipeline.interface import CloudArg, PairReport, PathArg, Settings, SharedScales, Stage

from .cache.inputs import note_loaded, was_loaded
from .cache.references import PairRef, ScanRef, require
from .cache.store import DiskStore, user_store
from .run_names import names_of
from .stage_task import log, stage_task

__all__ = ["downsample", "export", "features", "load", "normals", "register"]

USER_CACHE_BYTES = 2e9


@stage_task("load")
def load(
    path: CloudArg | ScanRef,
    cache: PathArg | None = None,
    threads: int | None = None,
    unit: str | None = None,
    crs: str | None = None,
) -> ScanRef:
    """Reads a scan. A file of over two million points is thinned as it is read; `export` still writes all of them.

    Args:
        path: A file, a `dualreg_cy.Cloud` or an (N, 3) array. A cloud's `name` names its task runs.
        cache: A folder for the stages' results, which all workers can reach. By default the user's cache folder.
        threads: For this scan's stages. By default all cores.
        unit: m, mm, ft or us-ft, if the scan declares none.
        crs: Its system, if it declares none, such as "EPSG:25832". That of a pair's target goes into the output.

    Returns:
        A reference for `downsample`. Its `cloud` holds the points, in the file's coordinates and units.

    Example:
        scans = load.map(["station_1.laz", "station_2.laz"])
    """
    if isinstance(path, ScanRef):
        return path
    store, threads = DiskStore(Path(cache).absolute()) if cache else user_store(), library.thread_count(threads)
    if not cache:
        store.trim(USER_CACHE_BYTES)
    if isinstance(path, str | os.PathLike):
        original: library.ScanFile | Cloud = library.whole_file(file := Path(path).absolute())
        note_loaded(store, file)
    else:
        original = path if isinstance(path, Cloud) else Cloud(path)
    scan = ScanRef(store, library.load_step(original, unit=unit, crs=crs), threads, original, unit)
    log(f"{scan.path or scan}: {scan.facts}")
    for warning in scan.facts.warnings:
        log(warning, logging.WARNING)
    return scan


@stage_task("downsample")
def downsample(scan: ScanRef, partner: ScanRef | None = None, voxel_size: float | None = None) -> ScanRef:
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
    require(ScanRef, "downsample", scan=scan, partner=scan if partner is None else partner)
    keeps_scales = scan.shared and not partner and voxel_size is None
    return _advanced(scan, "downsample", None if keeps_scales else _scales_for(scan, partner or scan, voxel_size))


@stage_task("normals")
def normals(scan: ScanRef) -> ScanRef:
    """Finds where the scanner stood, and fits normals that face it.

    Args:
        scan: From `downsample`. If that stage was skipped, this task does its work too.

    Returns:
        A reference for `features`.

    Example:
        scan = normals(downsample(load("station_1.laz")))
    """
    return _advanced(scan, "normals")


@stage_task("features")
def features(scan: ScanRef) -> ScanRef:
    """Computes FPFH descriptors.

    Args:
        scan: From `normals`. This task also does the work of any stage that was skipped.

    Returns:
        A reference for `register`.

    Example:
        scans = features.map(normals.map(downsample.map(load.map(paths))))
    """
    return _advanced(scan, "features")


@stage_task("register", subjects=2)
def register(
    source: ScanRef,
    target: ScanRef,
    initial: Any = None,
    level: bool = False,
    seed: int = 0,
    voxel_size: float | None = None,
    max_move: float | None = None,
    scale: bool = False,
) -> PairRef:
    """Finds and judges the pose. Scans at different scales first go through the stages again, as tasks of their own.

    Args:
        source, target: From `features`, or from an earlier stage, in which case the rest are run first.
        initial: A 4×4 transform to try. It loses if it is wrong.
        level: Both scans are levelled, so solve for heading and position only.
        seed: The same seed gives the same result.
        voxel_size: The feature voxel, in metres if a file declares its unit. By default the scans' own.
        max_move: The source's centre ends no further than this from where it arrives, or from `initial`.
        scale: Also solve for one scale. The source then goes through the stages again, at that scale.

    Returns:
        A reference for `export`. It has the `verdict`, the `transform` from the source's coordinates to the
        target's, and the whole `result`, which is a `dualreg_cy.Registration`.

    Example:
        pair = register(source, target)
        assert pair.verdict == "good", pair.result.reasons
    """
    require(ScanRef, "register", source=source, target=target)
    given = {"voxel_size": voxel_size, "level": level, "seed": seed, "unit": source.unit or target.unit}
    settings = library.checked(library.PairSettings, given | {"max_move": max_move, "scale": scale})
    if scale:
        source = source.loaded_as(library.rescale_step(source.loaded, target.loaded, settings, initial, source.threads))
        log(f"{source}: it fits best at a scale of {source.facts.frame.scale:.6g}")
    shared = source.shared
    if shared is None or shared != target.shared or voxel_size:
        shared = _scales_for(source, target, voxel_size)
    source, target = _at_scales(source, shared), _at_scales(target, shared)
    loaded = source.loaded, target.loaded
    step = library.register_step(source.step, target.step, loaded, settings, initial, source.threads)
    pair = PairRef(source, target, step)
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
    require(PairRef, "export", pair=pair)
    paths = Path(output) if output else None, Path(html) if html else None
    if pair.source.in_memory is not None or pair.target.in_memory is not None:
        stores = [pair.source.store, pair.target.store, user_store()]
        library.check_pair_outputs([path for path in paths if path and was_loaded(stores, path)], *paths)
    report = library.export_pair(pair.result, *paths, force, pair.source.original, title)
    for warning in report.warnings:
        if warning not in pair.source.facts.warnings + pair.target.facts.warnings:  # `load` has logged those
            log(warning, logging.WARNING)
    cause = f"the verdict is {report.verdict}" if output else "no output was given"
    log(f"wrote {report.output}" if report.output else f"no cloud was written, because {cause}")
    return report


def _scales_for(source: ScanRef, target: ScanRef, voxel_size: float | None) -> SharedScales:
    return library.choose_pair_scales(
        source.facts, target.facts, library.checked(Settings, {"voxel_size": voxel_size}).voxel_size
    )


def _advanced(scan: ScanRef, stage: Stage, shared: SharedScales | None = None) -> ScanRef:
    require(ScanRef, stage, scan=scan)
    scan = scan.after(stage, shared or scan.shared or _scales_for(scan, scan, None))
    log(f"{scan}: {scan.step.result(scan.store)}")
    return scan


def _at_scales(scan: ScanRef, shared: SharedScales) -> ScanRef:
    if scan.shared == shared:
        return scan.after("features", shared)
    log(
        f"{scan}: this pair needs a voxel of {shared.scales.feature_voxel:.3g}, so the scan is thinned and described "
        "for it; give `downsample` the partner or a voxel size to do that only once"
    )
    return features(normals(downsample(scan.after("load", shared))))
