"""Sparse normal equations, from observations that each touch a few unknowns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dualreg_cy.core.geometry import Flags, Floats, Ids


@dataclass(frozen=True)
class Quadratics:
    """The cost of each of some observations, as a quadratic in the unknowns that its row of `columns` names."""

    columns: Ids
    hessians: Floats
    gradients: Floats


def sparse_equations(parts: Iterable[Quadratics], free: Flags, ridge: float) -> tuple[sparse.csc_array, Floats]:
    """Assembles the sparse system and its gradient. An unknown that is not free gets a row with 1 on the diagonal.

    `ridge` is the share of the diagonal that is added to it, for directions that nothing holds.
    """
    count = len(free)
    system, gradient = sparse.csc_array((count, count)), np.zeros(count)
    for part in parts:
        rows, columns = np.broadcast_arrays(part.columns[:, :, None], part.columns[:, None, :])
        kept = free[rows] & free[columns]
        system += sparse.csc_array((part.hessians[kept], (rows[kept], columns[kept])), (count, count))
        gradient += np.bincount(part.columns.ravel(), part.gradients.ravel(), count)
    diagonal = system.diagonal()
    return (system + sparse.diags_array(np.where(diagonal > 0, ridge * diagonal, 1))).tocsc(), gradient * free


def solved_step(system: sparse.csc_array, gradient: Floats) -> Floats:
    return factorised(system).solve(-gradient)


def factorised(system: sparse.csc_array) -> SuperLU:
    """Factorises a positive definite system without pivoting, which would fill it in from the shared unknowns."""
    return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def pose_columns(scans: Ids) -> Ids:
    """Returns the columns of each scan's six unknowns: a turn about its own origin, and a shift along its own axes."""
    return 6 * scans[..., None] + np.arange(6)


def link_jacobians(relative: Floats) -> Floats:
    """Returns the 6×12 derivative of each link's relative pose by the motions of its source and of its target."""
    blocks = np.zeros((len(relative), 6, 12))
    blocks[:, :3, :3] = blocks[:, 3:, 3:6] = relative[:, :3, :3]
    blocks[:, 3:, :3] = np.cross(relative[:, :3, 3, None], relative[:, :3, :3], axis=1)
    blocks[:, :, 6:] = -np.eye(6)
    return blocks
