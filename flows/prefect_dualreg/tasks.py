"""The six public tasks: load → downsample → normals → features → register → export."""

import logging
import os
from pathlib import Path

from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.geometry import as_transform
from dualreg_cy.core.settings import Settings
from dualreg_cy.core.threads import thread_count
from dualreg_cy.core.validation import checked
from dualreg_cy.pipeline.export import deliver_pair
from dualreg_cy.pipeline.load import MAX_LOADED_POINTS
from dualreg_cy.pipeline.scan_files import ScanFile, checksum
from dualreg_cy.pipeline.stages import plan_pair
from dualreg_cy.report.models import PairReport

from .cache.references import PairRef, ScanRef
from .cache.store import Store
from .conventions import log, stage_task, tune_temporary_server

__all__ = ["downsample", "export", "features", "load", "normals", "register"]

USER_CACHE_BYTES = 2e9

tune_temporary_server()


def _user_store() -> Store:
    store = Store(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dualreg")
    store.trim(USER_CACHE_BYTES)
    return store


@stage_task("load")
def load(path: PathArg | ScanRef, cache: PathArg | None = None, threads: int | None = None) -> ScanRef:
    """Reads a file. `cache` is a folder for the stages' results that all workers can reach."""
    if isinstance(path, ScanRef):
        scan = path
    else:
        file = Path(path).absolute()
        store = Store(Path(cache).absolute()) if cache else _user_store()
        scan = ScanRef(store, ScanFile(file.name, file, None, checksum(file)), MAX_LOADED_POINTS, thread_count(threads))
    summary = scan.summary()
    log(f"{scan}: {summary.count:,} points")
    for warning in summary.warnings:
        log(warning, logging.WARNING)
    return scan


@stage_task("downsample")
def downsample(scan: ScanRef, partner: ScanRef | None = None, voxel_size: float | None = None) -> ScanRef:
    """Thins a scan at the scale that suits it and the `partner` that it will be registered with."""
    plan = scan.plan
    if plan is None or partner or voxel_size:
        voxel_size = checked(Settings, {"voxel_size": voxel_size}).voxel_size
        plan = plan_pair(scan.summary(), (partner or scan).summary(), voxel_size)
    scan = scan.after("downsample", plan)
    log(f"{scan}: {len(scan.value().scan.points):,} points at a voxel of {plan.scales.base:.3g}")
    return scan


@stage_task("normals")
def normals(scan: ScanRef) -> ScanRef:
    """Fits normals, and turns them toward the scanner."""
    scan = scan.after("normals")
    view = scan.value().scan.view(scan.threads)
    log(f"{scan}: the scanner's position is {'known' if view and view.is_evident else 'estimated'}")
    return scan


@stage_task("features")
def features(scan: ScanRef) -> ScanRef:
    """Computes FPFH descriptors."""
    scan = scan.after("features")
    log(f"{scan}: descriptors at a voxel of {scan.value().scan.scales.feature_voxel:.3g}")
    return scan


@stage_task("register")
def register(
    source: ScanRef,
    target: ScanRef,
    initial: ArrayLike | None = None,
    level: bool = False,
    seed: int = 0,
    voxel_size: float | None = None,
) -> PairRef:
    """Finds and judges the pose. The result has `verdict`, `transform`, and the whole `result`."""
    settings = checked(Settings, {"voxel_size": voxel_size, "level": level, "seed": seed})
    plan = source.plan
    if plan is None or plan != target.plan or voxel_size:
        plan = plan_pair(source.summary(), target.summary(), voxel_size)
    matrix = None if initial is None else as_transform(initial, "initial").tolist()
    pair = PairRef(source.after("features", plan), target.after("features", plan), settings, matrix)
    log(f"{source} onto {target}: {'; '.join([pair.verdict, *pair.result.reasons])}")
    return pair


@stage_task("export")
def export(
    pair: PairRef, output: PathArg | None = None, html: PathArg | None = None, force: bool = False
) -> PairReport:
    """Writes the registered cloud if the verdict is good, or with `force`, and its report either way."""
    report = deliver_pair(pair.result, Path(output) if output else None, Path(html) if html else None, force)
    log(f"wrote {report.output}" if report.output else "no cloud was written")
    return report
