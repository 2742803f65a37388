"""Poses that fit all links at once, by Gauss-Newton on a sparse system."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Floats
from dualreg_cy.survey.linking.links import Link, gaps_at, relative_poses

PLAIN_ROUNDS = 2  # a true loop closure starts far off, and robust weights would never let it close
ROBUST_ROUNDS = 4
ROBUST_SCALE_VOXELS = 0.25
DAMPING = 1e-9  # of the diagonal, for directions that no link holds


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
    residuals = np.column_stack([Rotation.from_matrix(errors[:, :3, :3]).as_rotvec(), errors[:, :3, 3]])
    return information, (information @ residuals[..., None])[..., 0]


def step(
    poses: Floats, links: Sequence[Link], information: Floats, gradients: Floats, held: Collection[int], level: bool
) -> Floats:
    """One step, from each link's quadratic in a small motion of its source within its target's frame."""
    relative, count = relative_poses(poses, links), len(links)
    blocks = np.zeros((count, 2, 6, 6))  # how that motion follows from each scan's own: the adjoint, and minus one
    blocks[:, 0, :3, :3] = blocks[:, 0, 3:, 3:] = relative[:, :3, :3]
    blocks[:, 0, 3:, :3] = np.cross(relative[:, :3, 3, None], relative[:, :3, :3], axis=1)
    blocks[:, 1] = -np.eye(6)
    ends = np.array([(link.source, link.target) for link in links])
    free = np.zeros((len(poses), 6), bool)
    free[ends.ravel(), 2 if level else 0 :] = True
    free[list(held)] = False
    if not free.any():
        return poses
    shape = 6 * count, 6 * len(poses)
    jacobian = sparse.bsr_array((blocks.reshape(-1, 6, 6), ends.ravel(), 2 * np.arange(count + 1)), shape).tocsc()
    jacobian = jacobian[:, np.flatnonzero(free)]
    system = jacobian.T @ sparse.bsr_array((information, np.arange(count), np.arange(count + 1))) @ jacobian
    system = system + sparse.diags_array(DAMPING * system.diagonal() + 1e-30)
    motions = np.zeros((len(poses), 6))
    motions[free] = spsolve(system.tocsc(), -(jacobian.T @ gradients.ravel()))
    changes = np.tile(np.eye(4), (len(poses), 1, 1))
    changes[:, :3, :3], changes[:, :3, 3] = Rotation.from_rotvec(motions[:, :3]).as_matrix(), motions[:, 3:]
    return poses @ changes
