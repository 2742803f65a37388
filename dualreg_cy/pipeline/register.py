"""`register`: two clouds in, a judged transform between their files' coordinates out."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import CloudArg
from dualreg_cy.core.errors import InputError, InputWarning
from dualreg_cy.core.geometry import Floats, Singles, angle_deg, as_transform, is_rigid, move, nearest_rigid
from dualreg_cy.core.settings import Settings
from dualreg_cy.core.threads import for_both, thread_count
from dualreg_cy.core.validation import checked
from dualreg_cy.pairwise.evidence import about
from dualreg_cy.pairwise.pair import PairResult, register_scans
from dualreg_cy.pairwise.verdict import Verdict, WeakDirection

from . import stages
from .load import CloudFacts, load
from .stages import Prepared


@dataclass(frozen=True, eq=False)
class Registration:
    """Lengths are in metres if a file declares its unit, and else in the files' own unit."""

    transform: Floats  # target ≈ source @ T[:3, :3].T + T[:3, 3]; NaN if no pose was found at all
    verdict: Verdict
    reasons: list[str]
    overlap: float
    rmse: float  # point to plane, over the overlap
    rmse_before: float  # the same, before fine alignment
    margin: float  # log-odds over the best different pose
    information: Floats  # 6×6: a turn in radians about `pivot`, then a shift, along the target's axes
    pivot: Floats  # the overlap's centre, in the target's coordinates
    weak_directions: list[WeakDirection]
    moved_distance: float  # of the source's own centre
    moved_deg: float
    voxel_size: float
    warnings: list[str]
    _details: "Details" = field(repr=False)


@dataclass(frozen=True)
class Details:
    """What the reports and the export need besides."""

    source: CloudFacts
    target: CloudFacts
    settings: Settings
    result: PairResult
    previews: tuple[Singles, Singles]  # in each one's working frame


def register(
    source: CloudArg,
    target: CloudArg,
    voxel_size: float | None = None,
    initial: ArrayLike | None = None,
    level: bool = False,
    seed: int = 0,
    threads: int | None = None,
) -> Registration:
    """Finds the rigid motion of `source` onto `target`, and says whether to trust it.

    `initial` is a pose to try; it loses if it is wrong. `level` solves for heading and position only.
    """
    settings = checked(Settings, {"voxel_size": voxel_size, "level": level, "seed": seed})
    pair = register_clouds(
        source, target, settings, None if initial is None else as_transform(initial, "initial"), thread_count(threads)
    )
    for message in pair.warnings:
        warnings.warn(message, InputWarning, stacklevel=2)
    return pair


def register_clouds(
    source: CloudArg, target: CloudArg, settings: Settings, initial: Floats | None, threads: int
) -> Registration:
    clouds = (source, "source"), (target, "target")
    sizes = [cloud.size if isinstance(cloud, np.ndarray) else 0 for cloud in (source, target)]  # 0: not side by side
    loaded = for_both(lambda given, own: load(given[0], own, role=given[1]), clouds, sizes, threads)
    plan = stages.plan_pair(loaded[0].summary, loaded[1].summary, settings.voxel_size)
    prepared = for_both(
        lambda cloud, own: stages.downsample(cloud, plan, own),
        loaded,
        [len(cloud.points) for cloud in loaded],
        threads,
        then=(stages.normals, lambda cloud, own: cloud.scan.detail(own)),
    )
    # The features stage is left to run on demand: which descriptor is wanted depends on both scans.
    return register_prepared(prepared[0], prepared[1], settings, initial, threads)


def register_prepared(
    source: Prepared, target: Prepared, settings: Settings, initial: Floats | None, threads: int
) -> Registration:
    """The register stage."""
    if source.scan.scales != target.scan.scales:
        raise InputError(f"{source.summary.name} and {target.summary.name} were downsampled to different scales")
    result = _solve(source, target, settings, initial, threads)
    if result.verdict != "good" and any(_may_be_in_metres(cloud) for cloud in (source, target)):
        metric = [_in_metres(cloud) if _may_be_in_metres(cloud) else cloud for cloud in (source, target)]
        if (second := _solve(metric[0], metric[1], settings, initial, threads)).verdict == "good":
            (source, target), result = metric, second
    return _described(source, target, settings, result)


def _solve(source: Prepared, target: Prepared, settings: Settings, initial: Floats | None, threads: int) -> PairResult:
    frames = source.summary.frame, target.summary.frame
    as_they_arrive = np.diag([*(frames[0].axis_scales / frames[1].axis_scales), 1])
    given = [as_they_arrive] if initial is None else [initial, as_they_arrive]
    hints = [frames[1].working_from_file @ pose @ frames[0].file_from_working for pose in given]
    if not is_rigid(hints[0]) and not any(map(_may_be_in_metres, (source, target))) and not is_rigid(given[0]):
        raise InputError("initial: the matrix is not a rigid motion; it scales, shears or mirrors")
    return register_scans(
        source.scan,
        target.scan,
        np.array([nearest_rigid(hint) for hint in hints]),
        settings.level,
        settings.seed,
        threads,
    )


def _may_be_in_metres(cloud: Prepared) -> bool:
    """A scan with no CRS is often in metres though the map that it goes onto is in feet."""
    return not cloud.summary.frame.unit_is_declared and cloud.summary.frame.unit != 1


def _in_metres(cloud: Prepared) -> Prepared:
    note = f"{cloud.summary.name}: it declares no unit, and fits the other scan only if it is in metres"
    summary = replace(cloud.summary.assuming(1.0), warnings=[*cloud.summary.warnings, note])
    return Prepared(summary, cloud.scan.scaled(1 / cloud.summary.frame.unit))


def _described(source: Prepared, target: Prepared, settings: Settings, result: PairResult) -> Registration:
    frames, fit = (source.summary.frame, target.summary.frame), result.fit
    pose = fit.pose if fit else np.full((4, 4), np.nan)
    transform = frames[1].file_from_working @ pose @ frames[0].working_from_file
    arrival_offset = frames[0].centre * frames[0].axis_scales - frames[1].centre * frames[1].axis_scales
    centre = source.scan.points.mean(axis=0, dtype=np.float64)
    return Registration(
        transform,
        result.verdict,
        result.reasons,
        result.overlap,
        np.nan if result.rmse is None else result.rmse,
        np.nan if result.rmse_before is None else result.rmse_before,
        np.inf if result.margin is None else result.margin,
        about(fit.information[None], fit.centre[None])[0] if fit else np.zeros((6, 6)),
        move(fit.centre, frames[1].file_from_working) if fit else frames[1].centre,
        result.weak_directions,
        float(np.linalg.norm(move(centre, pose) - centre - arrival_offset)),
        angle_deg(pose),
        source.scan.scales.feature_voxel,
        source.summary.warnings + target.summary.warnings,
        Details(source.summary, target.summary, settings, result, (source.scan.preview(), target.scan.preview())),
    )
