"""The search for a pair's pose: an easy pair is settled by the first attempt, and a hard one gets more."""

from operator import methodcaller

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.motions import levelled
from dualreg_cy.core.threads import for_each
from dualreg_cy.features.scan import Scan, is_terrain

from .hypotheses.hypothesis import Ranking, ScoredHypothesis
from .hypotheses.matches import feature_matches, poses_from_features
from .hypotheses.pool import HypothesisPool
from .hypotheses.repeats import neighbour_poses
from .options import SearchOptions
from .verdict import objections

CONCLUSIVE_SCORE = 8.0  # a weaker pose, though good so far, must also beat the later attempts' hypotheses


def search(source: Scan, target: Scan, priors: Floats, options: SearchOptions) -> Ranking | None:
    """Ranks the poses that matching finds, together with the `priors`. Returns None if there is no pose at all."""
    if not (source.can_be_scored and target.can_be_scored):
        return None
    pool, ranking, predicted = _pool_for(source, target, options), None, priors[0]
    for attempt in options.attempts:
        voxel, oriented = source.scales.voxel * attempt.voxel_share, attempt.use_orientation and pool.oriented
        describe = methodcaller("features_at", voxel, oriented, options.threads)
        ours, theirs = for_each(describe, (source, target), options.threads)
        if not (ours and theirs):
            continue
        table = feature_matches(ours, theirs, attempt, options)
        if options.max_drift is not None:
            table = table.subset(table.fitting(predicted, options.max_drift))
        poses, pivots = poses_from_features(table, voxel, oriented, attempt, options)
        poses, pivots = np.concatenate([priors, poses]), np.concatenate([np.zeros((len(priors), 3)), pivots])
        priors = priors[:0]
        pool.add_matches(table, voxel)
        pool.add_poses(levelled(poses, pivots) if options.level else poses, (ours.surface, theirs.surface))
        for ranking in pool.rankings_with_alternatives():
            if ranking and _is_conclusive(ranking):
                return ranking
    return ranking


def refine_without_search(
    source: Scan, target: Scan, start: Floats, options: SearchOptions
) -> tuple[Ranking, ScoredHypothesis] | None:
    """Aligns one pose locally, and returns it with its ranking. Returns None if the scans give it no hold.

    The feature matches propose nothing here, and only count toward the score. A start that is one bay or one row of
    trees off settles as firmly as the right one, so the pose is ranked against its neighbours and a building's repeats.
    """
    if not (source.can_be_scored and target.can_be_scored):
        return None
    pool, voxel = _pool_for(source, target, options), source.scales.voxel
    ours, theirs = (scan.features_at(voxel, pool.oriented, options.threads) for scan in (source, target))
    assert ours and theirs
    pool.add_matches(feature_matches(ours, theirs, options.attempts[0], options), voxel)
    pool.add_poses(levelled(start[None]) if options.level else start[None], (ours.surface, theirs.surface))
    if not (alone := pool.ranking()):
        return None
    pool.add_poses(neighbour_poses(source.coarse, alone.best.pose, options.level), (ours.surface, theirs.surface))
    ranking = (pool.ranking() if is_terrain(source, target) else next(pool.rankings_with_alternatives())) or alone
    same = (one for one in ranking.hypotheses if not pool.differ(one.pose[None], alone.best.pose)[0])
    return ranking, next(same, alone.best)


def _pool_for(source: Scan, target: Scan, options: SearchOptions) -> HypothesisPool:
    if not is_terrain(source, target):
        return HypothesisPool(source, target, options)
    from .terrain.pool import TerrainPool  # SciPy's filters and transforms are slow to import

    return TerrainPool(source, target, options)


def _is_conclusive(ranking: Ranking) -> bool:
    """Tells whether the best pose scores high, and has no objection that further hypotheses could bear on."""
    is_strong = ranking.best.odds.score >= CONCLUSIVE_SCORE
    return is_strong and not any(one.concerns_the_place for one in objections(ranking, ranking.best))
