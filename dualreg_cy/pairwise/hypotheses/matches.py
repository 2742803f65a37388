"""Pose hypotheses from matched points: our own FPFH matches, or matches that the user brings."""

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.estimator.hypotheses import Consistency, pose_hypotheses
from dualreg_cy.estimator.matches import Matches
from dualreg_cy.estimator.method import dualreg
from dualreg_cy.estimator.settings import EstimatorSettings, estimator_settings
from dualreg_cy.estimator.table import MatchTable, finite_rows, table_of
from dualreg_cy.features.matching import match_both_ways
from dualreg_cy.features.scan import Features, ThinnedScan
from dualreg_cy.features.stages import Staged
from dualreg_cy.pairwise.options import Attempt, SearchOptions

# Our own matches join voxel means with good normals, so they can be held to far tighter tests than the paper's.
LENGTH_VOXELS, TANGENT_VOXELS, TANGENT_SLOPE, ANGLE_DEG = 0.7, 0.6, 0.08, 15
LEVEL_NORMAL_Z = 0.25  # on levelled scans, matched normals rise alike to within this
# Other people's matches and normals are rougher than ours, so their tests are looser. Lengths are in inlier thresholds.
GIVEN_LENGTH, GIVEN_TANGENT, GIVEN_TANGENT_SLOPE, GIVEN_ANGLE_DEG = 0.6, 0.6, 0.15, 25
GIVEN_DRAWS, GIVEN_HYPOTHESES = 3000, 64
GIVEN_THRESHOLD_VOXELS = 1.3  # the inlier threshold, where the user gives none


def feature_matches(source: Features, target: Features, attempt: Attempt, options: SearchOptions) -> MatchTable:
    """Matches two scans' descriptors, and drops the matches that levelling or the move limit rule out."""
    rows = match_both_ways(source.descriptors, target.descriptors, attempt.keypoints, options.threads)
    surfaces = source.surface, target.surface
    ids = [surface.supported[own] for surface, own in zip(surfaces, rows, strict=True)]
    if options.level:
        rises = [np.abs(surface.normals[own, 2]) for surface, own in zip(surfaces, ids, strict=True)]
        ids = [own[np.abs(rises[0] - rises[1]) < LEVEL_NORMAL_Z] for own in ids]
    if options.limit:
        ends = [surface.points[own] for surface, own in zip(surfaces, ids, strict=True)]
        ids = [own[options.limit.allows_matches(ends[0], ends[1], source.surface.voxel)] for own in ids]
    points = [surface.points.take(own, axis=0) for surface, own in zip(surfaces, ids, strict=True)]
    normals = [surface.normals.take(own, axis=0) for surface, own in zip(surfaces, ids, strict=True)]
    return MatchTable.from_pairs(points[0], points[1], normals[0], normals[1])


def poses_from_features(
    table: MatchTable, voxel: float, oriented: bool, attempt: Attempt, options: SearchOptions
) -> tuple[Floats, Floats]:
    """Returns the poses that our own matches support, and for each a source point where its matches lie."""
    tests = Consistency(
        LENGTH_VOXELS * voxel, TANGENT_VOXELS * voxel, TANGENT_SLOPE, ANGLE_DEG, oriented, options.level
    )
    return pose_hypotheses(table, tests, attempt.draws, attempt.hypotheses, options.seed, options.threads)


def poses_from_table(
    source: ThinnedScan, target: ThinnedScan, table: MatchTable, settings: EstimatorSettings, seed: int, threads: int
) -> Floats:
    """Returns the poses that someone else's matches support, the paper's own first. There are none if it finds none."""
    if not (paper := dualreg(source.points, target.points, table, settings, seed, threads)):
        return np.empty((0, 4, 4))
    length, tangent = GIVEN_LENGTH * settings.inlier_threshold, GIVEN_TANGENT * settings.inlier_threshold
    tests = Consistency(length, tangent, GIVEN_TANGENT_SLOPE, GIVEN_ANGLE_DEG, False, False)
    others, _ = pose_hypotheses(table, tests, GIVEN_DRAWS, GIVEN_HYPOTHESES, seed, threads)
    return np.concatenate([paper.pose[None], others])


def poses_from_user_matches(
    source: Staged[ThinnedScan], target: Staged[ThinnedScan], matches: Matches, options: SearchOptions
) -> Floats:
    """Returns the poses between the working frames that matches in the files' coordinates support."""
    working = Matches(
        move(matches.source_points, source.facts.frame.working_from_file),
        move(matches.target_points, target.facts.frame.working_from_file),
        matches.source_normals,
        matches.target_normals,
    )
    settings = estimator_settings(None, inlier_threshold=GIVEN_THRESHOLD_VOXELS * source.scan.scales.voxel)
    clouds = [source.scan.points, target.scan.points]
    table = table_of(working, finite_rows(working), [np.zeros(3)] * 2, clouds, settings, options.threads)
    return poses_from_table(source.scan, target.scan, table, settings, options.seed, options.threads)
