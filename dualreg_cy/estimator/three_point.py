"""Three-point refinement: from a consensus set to anchors."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.bansac import three_point_ransac
from dualreg_cy._kernels.rigid import fit_pose
from dualreg_cy.core.geometry import Floats, Ids, Singles

from .settings import EstimatorSettings
from .table import MIN_ANCHORS, MatchTable

# On a clean set the stopping rule is met by the first draw, before the probabilities have learnt anything.
MIN_DRAWS = 16


@dataclass(frozen=True)
class Anchors:
    ids: Ids  # in the table, the most probable first
    sources: Singles
    targets: Singles
    pose: Floats


def three_point_refine(table: MatchTable, consistent: Ids, settings: EstimatorSettings, seed: int) -> Anchors | None:
    """Returns the inliers of the best three-point fit, or None if no three matches fit one motion."""
    if len(consistent) < MIN_ANCHORS:
        return None
    ids = consistent
    if settings.refinement:
        _, inliers, probability = three_point_ransac(
            table.rows,
            consistent,
            settings.inlier_threshold,
            seed,
            confidence=settings.confidence,
            min_draws=MIN_DRAWS,
            max_draws=settings.max_three_point_draws,
            weighted=settings.weighted_sampling,
        )
        ids = consistent[inliers[np.argsort(-probability[inliers], kind="stable")]]
        if settings.anchors_from_all and len(ids) >= MIN_ANCHORS:
            # D_N drops many true matches, since normals are noisy; the fit wins them back, as the least probable.
            fitting = table.fitting(fit_pose(table.rows, ids), settings.inlier_threshold)
            is_new = np.ones(table.count, bool)
            is_new[ids] = False
            ids = np.concatenate([ids, fitting[is_new[fitting]]])
    if len(ids) < MIN_ANCHORS:
        return None
    return Anchors(ids, table.sources(ids), table.targets(ids), fit_pose(table.rows, ids))
