"""Sparse normal equations, from observations that each touch a few unknowns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Flags, Floats, Ids

DAMPING = 1e-9  # of the diagonal, for directions that nothing holds


@dataclass(frozen=True)
class Quadratics:
    """One for each observation, in the unknowns that its row of `columns` names."""

    columns: Ids
    hessians: Floats
    gradients: Floats


def normal_equations(
    parts: Iterable[Quadratics], free: Flags, damping: float = DAMPING
) -> tuple[sparse.csc_array, Floats]:
    """Unknowns that are not free keep a row of their own, with 1 on the diagonal."""
    count = len(free)
    system, gradient = sparse.csc_array((count, count)), np.zeros(count)
    for part in parts:
        rows, columns = np.broadcast_arrays(part.columns[:, :, None], part.columns[:, None, :])
        kept = free[rows] & free[columns]
        system += sparse.csc_array((part.hessians[kept], (rows[kept], columns[kept])), (count, count))
        gradient += np.bincount(part.columns.ravel(), part.gradients.ravel(), count)
    diagonal = system.diagonal()
    return (system + sparse.diags_array(np.where(diagonal > 0, damping * diagonal, 1))).tocsc(), gradient * free


def least(system: sparse.csc_array, gradient: Floats) -> Floats:
    return factorised(system).solve(-gradient)


def factorised(system: sparse.csc_array) -> SuperLU:
    """The system is positive definite and needs no pivoting, which would fill it from the unknowns that touch all."""
    return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def pose_columns(scans: Ids) -> Ids:
    """Each scan has six unknowns: a small turn about its own origin, and a shift along its own axes."""
    return 6 * scans[..., None] + np.arange(6)


def moved(poses: Floats, motions: Floats) -> Floats:
    changes = np.tile(np.eye(4), (len(poses), 1, 1))
    changes[:, :3, :3], changes[:, :3, 3] = Rotation.from_rotvec(motions[:, :3]).as_matrix(), motions[:, 3:]
    return poses @ changes


def motions_of(changes: Floats) -> Floats:
    return np.column_stack([Rotation.from_matrix(changes[:, :3, :3]).as_rotvec(), changes[:, :3, 3]])


def link_jacobians(relative: Floats) -> Floats:
    """How a small motion of a source in its target's frame follows from each one's own: the adjoint, and minus one."""
    blocks = np.zeros((len(relative), 6, 12))
    blocks[:, :3, :3] = blocks[:, 3:, 3:6] = relative[:, :3, :3]
    blocks[:, 3:, :3] = np.cross(relative[:, :3, 3, None], relative[:, :3, :3], axis=1)
    blocks[:, :, 6:] = -np.eye(6)
    return blocks
