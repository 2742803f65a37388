"""Poses that fit all links at once, by Gauss-Newton on a sparse system."""

from collections.abc import Collection, Sequence

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.survey.linking.links import Link, gaps_at, relative_poses

from .equations import Quadratics, least, link_jacobians, motions_of, moved, normal_equations, pose_columns

PLAIN_ROUNDS = 2  # a true loop closure starts far off, and robust weights would never let it close
ROBUST_ROUNDS = 4
ROBUST_SCALE_VOXELS = 0.25


def optimise(poses: Floats, links: Sequence[Link], held: Collection[int], voxel: float, level: bool) -> Floats:
    """Each link pulls by its information matrix, and by Cauchy's weight once the loops have closed."""
    if not links:
        return poses
    for round_ in range(PLAIN_ROUNDS + ROBUST_ROUNDS):
        information, gradients = pulls(poses, links)
        if round_ >= PLAIN_ROUNDS:
            weights = 1 / (1 + (gaps_at(poses, links) / (ROBUST_SCALE_VOXELS * voxel)) ** 2)
            information, gradients = information * weights[:, None, None], gradients * weights[:, None]
        poses = step(poses, links, information, gradients, held, level)
    return poses


def pulls(poses: Floats, links: Sequence[Link]) -> tuple[Floats, Floats]:
    """Each link's information matrix, and its gradient toward the link's own pose."""
    information = np.array([link.fit.information for link in links])
    errors = relative_poses(poses, links) @ np.linalg.inv([link.fit.pose for link in links])
    return information, (information @ motions_of(errors)[..., None])[..., 0]


def step(
    poses: Floats, links: Sequence[Link], information: Floats, gradients: Floats, held: Collection[int], level: bool
) -> Floats:
    """One step, from each link's quadratic in a small motion of its source within its target's frame."""
    ends, jacobians = (
        np.array([(link.source, link.target) for link in links]),
        link_jacobians(relative_poses(poses, links)),
    )
    free = np.zeros((len(poses), 6), bool)
    free[ends.ravel(), 2 if level else 0 :] = True
    free[list(held)] = False
    if not free.any():
        return poses
    across, columns = jacobians.transpose(0, 2, 1), pose_columns(ends).reshape(-1, 12)
    pulled = Quadratics(columns, across @ information @ jacobians, (across @ gradients[..., None])[..., 0])
    return moved(poses, least(*normal_equations([pulled], free.ravel())).reshape(-1, 6))
