"""The search for a pair's pose: easy pairs finish on the first try, and hard ones get more."""

from collections.abc import Sequence
from operator import methodcaller

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.threads import for_each
from dualreg_cy.estimator.rivals import Agreement, rival_poses
from dualreg_cy.estimator.table import MatchTable
from dualreg_cy.features.matching import match_both_ways
from dualreg_cy.features.scan import Features, Scan, is_terrain

from .attempts import Attempt
from .contest import Contest, Ranking
from .limit import MoveLimit
from .suggestions import levelled
from .verdict import objections

# Our own matches join voxel means with good normals, so they can be held to far tighter tests than the paper's.
LENGTH_VOXELS = 0.7
TANGENT_VOXELS = 0.6
TANGENT_SLOPE = 0.08
ANGLE_DEG = 15
CONCLUSIVE_SCORE = 8.0  # a weaker pose, though good so far, must face the later attempts' rivals too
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
    limit: MoveLimit | None,
) -> Ranking | None:
    """`hints` are more poses to try. With `max_drift`, the first is known to be that close."""
    first = source.scales.voxel
    if not (source.can_be_judged and target.can_be_judged):
        return None
    kind = Contest
    if is_terrain(source, target):
        from .terrain.contest import TerrainContest  # SciPy's filters and transforms are slow to import

        kind = TerrainContest
    contest, ranking, predicted = kind(source, target, level, seed, threads, limit), None, hints[0]
    for attempt in attempts:
        voxel, oriented = first * attempt.voxel_share, attempt.use_orientation and contest.oriented
        of_source, of_target = for_each(
            methodcaller("features_at", voxel, oriented, threads), (source, target), threads
        )
        if not (of_source and of_target):
            continue
        table = _match(of_source, of_target, attempt.keypoints, level, limit, threads)
        if max_drift is not None:
            table = table.subset(table.fitting(predicted, max_drift))
        agreement = Agreement(LENGTH_VOXELS * voxel, TANGENT_VOXELS * voxel, TANGENT_SLOPE, ANGLE_DEG, oriented, level)
        poses, centres = rival_poses(table, agreement, attempt.draws, attempt.rivals, seed, threads)
        poses, centres = np.concatenate([hints, poses]), np.concatenate([np.zeros((len(hints), 3)), centres])
        contest.add_matches(table, voxel)
        contest.enter(levelled(poses, centres) if level else poses, (of_source.surface, of_target.surface))
        hints = hints[:0]
        for ranking in contest.rankings(with_challenges=max_drift is None):
            if ranking and ranking.best.odds.score >= CONCLUSIVE_SCORE and not _is_in_doubt(ranking):
                return ranking
    return ranking


def _is_in_doubt(ranking: Ranking) -> bool:
    """In a way that further poses could change."""
    return any(objection.concerns_the_place for objection in objections(ranking, ranking.best))


def _match(
    source: Features, target: Features, keypoints: int, level: bool, limit: MoveLimit | None, threads: int
) -> MatchTable:
    rows = match_both_ways(source.descriptors, target.descriptors, keypoints, threads)
    surfaces = source.surface, target.surface
    ids = [surface.supported[own] for surface, own in zip(surfaces, rows, strict=True)]
    if level:
        rises = [np.abs(surface.normals[own, 2]) for surface, own in zip(surfaces, ids, strict=True)]
        ids = [own[np.abs(rises[0] - rises[1]) < LEVEL_NORMAL_Z] for own in ids]
    if limit:
        ends = [surface.points[own] for surface, own in zip(surfaces, ids, strict=True)]
        ids = [own[limit.allows_matches(ends[0], ends[1], source.surface.voxel)] for own in ids]
    points = [surface.points.take(own, axis=0) for surface, own in zip(surfaces, ids, strict=True)]
    normals = [surface.normals.take(own, axis=0) for surface, own in zip(surfaces, ids, strict=True)]
    return MatchTable.from_pairs(points[0], points[1], normals[0], normals[1])
