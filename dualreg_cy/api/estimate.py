"""`estimate`: the pose from matches made anywhere."""

import math
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dualreg_cy.core.cloud import CloudArg, as_cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, Ids, translation
from dualreg_cy.core.options import PoseOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.threads import for_each, run_with_team, thread_count
from dualreg_cy.core.validation import checked_options
from dualreg_cy.estimator.matches import Matches
from dualreg_cy.estimator.method import dualreg
from dualreg_cy.estimator.settings import EstimatorSettings, estimator_settings
from dualreg_cy.estimator.table import MIN_ANCHORS, MatchTable, finite_rows, table_of
from dualreg_cy.features import stages
from dualreg_cy.features.downsample import bulk_of, downsample
from dualreg_cy.features.load import in_degrees, load
from dualreg_cy.features.scales import SharedScales, pair_scales
from dualreg_cy.features.scan import with_normals
from dualreg_cy.pairwise.hypotheses.matches import GIVEN_THRESHOLD_VOXELS, poses_from_table
from dualreg_cy.pairwise.hypotheses.pool import HypothesisPool
from dualreg_cy.pairwise.options import SearchOptions
from dualreg_cy.pairwise.result import conclude

OVERRULING_INLIER_RATIO = 8  # this many times more inliers overrule a pose that the clouds do not call good
SHUFFLES = 8  # of the matches, to count how many would fit a pose by chance


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` returns. Lengths are in the clouds' own unit.

    Example:
        found = estimate(source, target, matches)
        print(found.transform, len(found.inliers), found.failed)
    """

    transform: Floats  # target ≈ source @ T[:3, :3].T + T[:3, 3]; NaN if no three matches agree
    inliers: Ids  # the rows of the matches that the transform fits within the inlier threshold
    failed: bool  # no more matches agree than would by chance. False does not prove the pose right.
    seconds: dict[str, float]  # of each of the paper's stages; empty without a preset


def estimate(
    source: CloudArg,
    target: CloudArg,
    matches: Matches,
    preset: str | None = None,
    inlier_threshold: float | None = None,
    *,
    seed: int = 0,
    threads: int | None = None,
    **parameters: Any,
) -> Estimate:
    """Finds the rigid motion of `source` onto `target` from matches made elsewhere. Units are not converted.

    Args:
        source, target: A path, a `Cloud` or an (N, 3) array each.
        matches: Points of the source matched to points of the target. Most of them may be wrong.
        preset: "3dmatch", "3dlomatch" or "kitti" runs the paper's method alone. Without a preset or `parameters`,
            several poses are tried and judged on the clouds.
        inlier_threshold: The distance within which a match fits a pose, in the clouds' unit.
        seed: The same seed gives the same result on any number of threads.
        threads: By default all cores.
        parameters: Any parameter of the paper's method, as docs/method.md lists them.

    Returns:
        An `Estimate`, with the 4×4 transform and the matches that it fits.

    Example:
        found = estimate(source, target, Matches(source_points, target_points), inlier_threshold=0.1)
    """
    if not isinstance(matches, Matches):
        raise InputError(f"matches: expected Matches, got {type(matches).__name__}")
    seed, threads = checked_options(PoseOptions, {"seed": seed}).seed, thread_count(threads)
    clouds = _points_of(source, "source"), _points_of(target, "target")
    usable = finite_rows(matches)
    if preset is not None or parameters:
        settings = estimator_settings(preset, inlier_threshold=inlier_threshold, **parameters)
        solve = partial(_by_the_paper, clouds, matches, usable, settings, seed, threads)
    else:
        solve = partial(_by_rivals, clouds, matches, usable, inlier_threshold, seed, threads)
    centres, table, pose, threshold, seconds = run_with_team(solve, threads)
    if pose is None:
        return Estimate(np.full((4, 4), np.nan), usable[:0], True, {})
    inliers = table.fitting(pose, threshold)
    failed = _could_be_chance(table, pose, threshold, inliers)
    return Estimate(translation(centres[1]) @ pose @ translation(-centres[0]), usable[inliers], failed, seconds)


_Solved = tuple[list[Floats], MatchTable, Floats | None, float, dict[str, float]]


def _by_the_paper(
    clouds: tuple[Floats, Floats], matches: Matches, usable: Ids, settings: EstimatorSettings, seed: int, threads: int
) -> _Solved:
    centres = [bulk_of(points)[0] for points in (matches.source_points, matches.target_points)]
    thinned = for_each(lambda side: downsample(clouds[side], settings.proxy_voxel, centres[side]), (0, 1), threads)
    table = table_of(matches, usable, centres, thinned, settings, threads)
    solution = dualreg(thinned[0], thinned[1], table, settings, seed, threads)
    return (
        centres,
        table,
        solution.pose if solution else None,
        settings.inlier_threshold,
        solution.seconds if solution else {},
    )


def _by_rivals(
    clouds: tuple[Floats, Floats],
    matches: Matches,
    usable: Ids,
    inlier_threshold: float | None,
    seed: int,
    threads: int,
) -> _Solved:
    loaded = [
        load(ScanSource.of(points, role), len(points))
        for points, role in zip(clouds, ("source", "target"), strict=True)
    ]
    scales = pair_scales(loaded[0].facts.census, loaded[1].facts.census, None)
    settings = estimator_settings(
        None, inlier_threshold=GIVEN_THRESHOLD_VOXELS * scales.voxel if inlier_threshold is None else inlier_threshold
    )
    threshold, centres = settings.inlier_threshold, [cloud.facts.frame.centre for cloud in loaded]
    source, target = (
        with_normals(stages.downsample(cloud, SharedScales(scales, 1.0)).scan, threads) for cloud in loaded
    )
    table = table_of(matches, usable, centres, [source.points, target.points], settings, threads)
    poses = poses_from_table(source, target, table, settings, seed, threads)
    pose = poses[0] if len(poses) else None
    if len(poses) and source.can_be_scored and target.can_be_scored:
        pool = HypothesisPool(source, target, options := SearchOptions(False, seed, threads))
        pool.add_matches(table, scales.voxel, threshold)
        pool.add_poses(poses, (source.coarse, target.coarse))
        result = conclude(source, target, pool.ranking(), options)
        # Where the surfaces leave the pose free or say nothing, the matches alone know best.
        if result.fit and (
            result.verdict == "good" or not _clearly_fewer_inliers(table, result.fit.pose, poses[0], threshold)
        ):
            pose = result.fit.pose
    return centres, table, pose, threshold, {}


def _clearly_fewer_inliers(table: MatchTable, pose: Floats, other: Floats, threshold: float) -> bool:
    return OVERRULING_INLIER_RATIO * len(table.fitting(pose, threshold)) < len(table.fitting(other, threshold))


def _points_of(cloud: CloudArg, role: str) -> Floats:
    if isinstance(cloud, str | os.PathLike):
        from dualreg_cy.io.reading import read_cloud

        cloud = read_cloud(cloud)
    if (cloud := as_cloud(cloud, role)).crs and cloud.crs.is_geographic:
        raise in_degrees(cloud.name or role)
    return cloud.points


def _could_be_chance(table: MatchTable, pose: Floats, threshold: float, inliers: Ids) -> bool:
    """Tells whether some triple of matches would be expected to gather this many inliers if the pairing were random."""
    if len(inliers) < MIN_ANCHORS:
        return True
    spread = np.linalg.eigvalsh(np.cov(table.sources(inliers[:1000]).T))
    if spread[1] <= 1e-6 * spread[2]:
        return True  # collinear matches leave a turn free
    if 2 * len(inliers) > table.count:
        return False
    shuffled, hits = MatchTable(table.rows[:6].copy(), table.count), 1
    for shuffle in range(1, SHUFFLES + 1):
        shuffled.rows[3:, : table.count] = np.roll(
            table.rows[3:6, : table.count], shuffle * table.count // (SHUFFLES + 1), axis=1
        )
        hits += len(shuffled.fitting(pose, threshold))
    expected, extra = hits / SHUFFLES, len(inliers) - MIN_ANCHORS
    log_tail = extra * math.log(expected) - expected - math.lgamma(extra + 1)  # Poisson's, by its leading term
    return extra <= expected or log_tail + math.log(math.comb(table.count, MIN_ANCHORS)) > 0
