"""The search for a pair's pose: easy pairs finish on the first try, and hard ones get more."""

from collections.abc import Sequence

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.estimator.rivals import Agreement, rival_poses
from dualreg_cy.estimator.table import MatchTable
from dualreg_cy.features.matching import match_both_ways
from dualreg_cy.features.scan import Features, Scan

from .attempts import Attempt
from .contest import Contest, Ranking
from .suggestions import suggested_poses
from .verdict import objections

# Our own matches join voxel means with good normals, so they can be held to far tighter tests than the paper's.
LENGTH_VOXELS = 0.7
TANGENT_VOXELS = 0.6
TANGENT_SLOPE = 0.08
ANGLE_DEG = 15
CONCLUSIVE_SCORE = 8.0  # a weaker pose, though good so far, must face the later attempts' rivals too
CHALLENGED_SUPPORT = 9.0  # a pose with this much must face the rivals that a building suggests
LEVEL_NORMAL_Z = 0.25  # on levelled scans, matched normals rise alike to within this


def search(
    source: Scan,
    target: Scan,
    hints: Floats,
    level: bool,
    seed: int,
    threads: int,
    attempts: Sequence[Attempt],
    max_drift: float | None,
) -> Ranking | None:
    """`hints` are more poses to try. With `max_drift`, the first is known to be that close."""
    first = source.scales.voxel
    if not (source.can_be_judged and target.can_be_judged):
        return None
    contest, ranking = Contest(source, target, level, seed, threads), None
    predicted, challenged = hints[0], max_drift is not None
    for attempt in attempts:
        voxel, oriented = first * attempt.voxel_share, attempt.use_orientation and contest.oriented
        of_source, of_target = (scan.features_at(voxel, oriented, threads) for scan in (source, target))
        if not (of_source and of_target):
            continue
        table = _match(of_source, of_target, attempt.keypoints, level, threads)
        if max_drift is not None:
            table = table.subset(table.fitting(predicted, max_drift))
        agreement = Agreement(LENGTH_VOXELS * voxel, TANGENT_VOXELS * voxel, TANGENT_SLOPE, ANGLE_DEG, oriented, level)
        poses, centres = rival_poses(table, agreement, attempt.draws, attempt.rivals, seed, threads)
        poses, centres = np.concatenate([hints, poses]), np.concatenate([np.zeros((len(hints), 3)), centres])
        contest.add_matches(table, voxel)
        contest.enter(levelled(poses, centres) if level else poses, (of_source.surface, of_target.surface))
        ranking, hints = contest.ranking(), hints[:0]
        if ranking and not challenged and ranking.best.odds.support >= CHALLENGED_SUPPORT:
            poses = suggested_poses(source.coarse, target.coarse, ranking.best.finalist.aligned.pose)
            upright = poses[poses[:, 2, 2] > 0]
            contest.enter(
                levelled(upright, np.zeros((len(upright), 3))) if level else poses, (source.coarse, target.coarse)
            )
            ranking, challenged = contest.ranking(), True
        if ranking and ranking.best.odds.score >= CONCLUSIVE_SCORE and not objections(ranking, ranking.best):
            break
    return ranking


def _match(source: Features, target: Features, keypoints: int, level: bool, threads: int) -> MatchTable:
    rows = match_both_ways(source.descriptors, target.descriptors, keypoints, threads)
    surfaces = source.surface, target.surface
    ids = [surface.supported[own] for surface, own in zip(surfaces, rows, strict=True)]
    if level:
        rises = [np.abs(surface.normals[own, 2]) for surface, own in zip(surfaces, ids, strict=True)]
        ids = [own[np.abs(rises[0] - rises[1]) < LEVEL_NORMAL_Z] for own in ids]
    points = [surface.points.take(own, axis=0) for surface, own in zip(surfaces, ids, strict=True)]
    normals = [surface.normals.take(own, axis=0) for surface, own in zip(surfaces, ids, strict=True)]
    return MatchTable.from_pairs(points[0], points[1], normals[0], normals[1])


def levelled(poses: Floats, pivots: Floats) -> Floats:
    """Each pose with its tilt taken out, about a point of the source that stays where it was. Reflections stay so."""
    hand = np.sign(np.linalg.det(poses))
    heading = np.arctan2(poses[:, 1, 0] - hand * poses[:, 0, 1], poses[:, 0, 0] + hand * poses[:, 1, 1])
    upright = np.tile(np.eye(4), (len(poses), 1, 1))
    upright[:, 0, 0], upright[:, 0, 1] = np.cos(heading), -hand * np.sin(heading)
    upright[:, 1, 0], upright[:, 1, 1] = np.sin(heading), hand * np.cos(heading)
    upright[:, :3, 3] = poses[:, :3, 3] + np.einsum("nij,nj->ni", (poses - upright)[:, :3, :3], pivots)
    return upright
