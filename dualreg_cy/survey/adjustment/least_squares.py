"""One weighted fit of all observations, and how well each of them is checked by the others."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from dualreg_cy.core.geometry import Flags, Floats
from dualreg_cy.core.motions import pose_of

from .covariance import Covariance
from .equations import Quadratics, pose_columns, solved_step, sparse_equations
from .observations import GRID_SCALE, SHARED, UP, Observed, Rows, Unknowns

Kind = Literal["link", "sphere", "checkerboard", "pick", "station", "control", "level", "upright", "shared"]
Variances = Mapping[Kind, Floats]  # for each observation, what its own variance is multiplied by

MAX_ROUNDS = 12
SETTLED_SIGMAS = 0.01  # a step that changes no observation by more than this is the last
ADJUSTMENT_RIDGE = 1e-13  # more would pass for knowledge in the covariances, as links are far stiffer than control
MIN_REDUNDANCY = 1e-3  # below it, a residual says nothing of its observation


@dataclass(frozen=True)
class Model:
    observed: Mapping[Kind, Observed]
    stations: Floats  # in each scan's own frame
    noise: float  # of the scans' points
    held: Collection[int]
    has_scale: bool = False

    def free(self, at: Unknowns) -> Flags:
        """Flags the unknowns that may change: all but the held scans' poses and, without `has_scale`, the scale."""
        poses, shared = np.ones((len(at.poses), 6), bool), np.ones(SHARED, bool)
        poses[list(self.held)], shared[GRID_SCALE] = False, self.has_scale
        return np.concatenate([poses.ravel(), np.ones(at.points.size, bool), shared])

    def rows(self, at: Unknowns, variances: Variances) -> dict[Kind, Rows]:
        """Linearises each kind of observation at the current unknowns, with its variances scaled by `variances`."""
        found = {}
        for kind, observed in self.observed.items():
            rows = observed.rows(at, self.stations, self.noise)
            roots = np.sqrt(variances.get(kind, np.ones(1)))[:, None]
            found[kind] = Rows(rows.columns, rows.jacobians / roots[..., None], rows.residuals / roots)
        return found


@dataclass(frozen=True)
class Fitted:
    at: Unknowns
    rows: dict[Kind, Rows]
    system: sparse.csc_array
    free: Flags

    @cached_property
    def _covariance(self) -> Covariance:
        poses = pose_columns(np.arange(len(self.at.poses)))
        return Covariance(self.system, SHARED, [poses, *(rows.columns for rows in self.rows.values())])

    def covariance_of(self, columns: np.ndarray, jacobians: Floats) -> Floats:
        return self._covariance.of(columns, jacobians * self.free[columns][:, None])

    @cached_property
    def redundancies(self) -> dict[Kind, Floats]:
        """The share of an error in each value that shows in its own residual."""
        return {
            kind: np.clip(1 - np.diagonal(self.covariance_of(rows.columns, rows.jacobians), axis1=1, axis2=2), 0, 1)
            for kind, rows in self.rows.items()
        }

    def standardised(self, kind: Kind) -> Floats:
        """Returns each residual of one kind in its own sigmas, or NaN if nothing checks it."""
        shares = self.redundancies[kind]
        return np.abs(self.rows[kind].residuals) / np.sqrt(np.where(shares > MIN_REDUNDANCY, shares, np.nan))

    @property
    def scale_sigma(self) -> float:
        return float(np.sqrt(self.covariance_of(self.at.shared_columns(1, GRID_SCALE), np.ones((1, 1, 1)))[0, 0, 0]))

    def pose_covariances(self, stations: Floats) -> Floats:
        """Returns the 6×6 covariance of each scan's turn and its station's position, along the frame's axes."""
        turns, count = self.at.poses[:, :3, :3], len(stations)
        jacobians = np.zeros((count, 6, 7))
        jacobians[:, :3, :3] = jacobians[:, 3:, 3:6] = turns
        jacobians[:, 3:, :3] = -turns @ np.cross(stations[:, :, None], np.eye(3), axis=1)
        jacobians[:, 3:, 6] = ((turns @ stations[..., None])[..., 0] + self.at.poses[:, :3, 3]) * (1 - UP)
        columns = np.hstack([pose_columns(np.arange(count)), self.at.shared_columns(count, GRID_SCALE)])
        return self.covariance_of(columns, jacobians)


def fit(model: Model, at: Unknowns, variances: Variances) -> Fitted:
    """Fits all unknowns to all observations by Gauss-Newton, starting from `at`."""
    free, rows = model.free(at), model.rows(at, variances)
    if not model.has_scale:
        at = replace(at, shared=np.where(np.arange(SHARED) == GRID_SCALE, 0, at.shared))
        rows = model.rows(at, variances)
    for _ in range(MAX_ROUNDS):
        system, gradient = sparse_equations(map(_quadratics, rows.values()), free, ADJUSTMENT_RIDGE)
        step = solved_step(system, gradient)
        poses, points, shared = np.split(step, [6 * len(at.poses), len(step) - SHARED])
        poses = at.poses @ pose_of(poses.reshape(-1, 6))
        at = Unknowns(poses, at.points + points.reshape(-1, 3), at.shared + shared)
        rows = model.rows(at, variances)
        if max(np.abs(one.jacobians @ step[one.columns][..., None]).max() for one in rows.values()) < SETTLED_SIGMAS:
            break
    return Fitted(at, rows, system, free)


def _quadratics(rows: Rows) -> Quadratics:
    across = rows.jacobians.transpose(0, 2, 1)
    return Quadratics(rows.columns, across @ rows.jacobians, (across @ rows.residuals[..., None])[..., 0])
