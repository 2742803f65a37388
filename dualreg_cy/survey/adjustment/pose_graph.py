"""Poses that fit all links at once, by Gauss-Newton on a sparse system."""

from collections.abc import Collection, Sequence

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.motions import motions_of, pose_of
from dualreg_cy.core.robust import cauchy
from dualreg_cy.survey.linking.links import Link, gaps_at, relative_poses

from .equations import Quadratics, link_jacobians, pose_columns, solved_step, sparse_equations

PLAIN_ROUNDS = 2  # a true loop closure starts far off, and robust weights would never let it close
ROBUST_ROUNDS = 4
ROBUST_SCALE_VOXELS = 0.25
POSE_GRAPH_RIDGE = 1e-9  # keeps a scan still along directions that its links leave free, as in a tunnel


def optimise_pose_graph(
    poses: Floats, links: Sequence[Link], held: Collection[int], voxel: float, level: bool
) -> Floats:
    """Fits the poses to all links by their information matrices, with Cauchy's weights once the loops have closed."""
    if not links:
        return poses
    for round_ in range(PLAIN_ROUNDS + ROBUST_ROUNDS):
        information, gradients = link_equations(poses, links)
        if round_ >= PLAIN_ROUNDS:
            weights = cauchy(gaps_at(poses, links), (ROBUST_SCALE_VOXELS * voxel) ** 2)
            information, gradients = information * weights[:, None, None], gradients * weights[:, None]
        poses = gauss_newton_step(poses, links, information, gradients, held, level)
    return poses


def link_equations(poses: Floats, links: Sequence[Link]) -> tuple[Floats, Floats]:
    """Returns each link's information matrix, and the gradient from how far `poses` are from the link's own pose."""
    information = np.array([link.fit.information for link in links])
    errors = relative_poses(poses, links) @ np.linalg.inv([link.fit.pose for link in links])
    return information, (information @ motions_of(errors)[..., None])[..., 0]


def gauss_newton_step(
    poses: Floats, links: Sequence[Link], information: Floats, gradients: Floats, held: Collection[int], level: bool
) -> Floats:
    """Moves all poses once. Each link's equations are for a small motion of its source in its target's frame."""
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
    costs = Quadratics(columns, across @ information @ jacobians, (across @ gradients[..., None])[..., 0])
    return poses @ pose_of(solved_step(*sparse_equations([costs], free.ravel(), POSE_GRAPH_RIDGE)).reshape(-1, 6))
