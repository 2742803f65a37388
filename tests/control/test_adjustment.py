"""The adjustment on made-up observations, whose errors are exactly those that it is told of."""

import numpy as np
import pytest

from dualreg_cy.core.geometry import move
from dualreg_cy.core.motions import pose_of
from dualreg_cy.simulation.scanner import station
from dualreg_cy.survey.adjustment import observations as kinds
from dualreg_cy.survey.adjustment.equations import pose_columns
from dualreg_cy.survey.adjustment.least_squares import Model, fit
from dualreg_cy.survey.adjustment.weights import Weighing

NOISE, LINK_SIGMAS, SIGHTING_SIGMA, CONTROL_SIGMA = 0.002, np.repeat([5e-5, 5e-4], 3), 0.001, 0.002
RANGE_M, UP = 6.0, np.array([0, 0, 1])


class Traverse:
    """Stations in a row, each linked to the next two, with a target beside each that it and the next one see."""

    def __init__(self, count, every):
        rng = np.random.default_rng(0)
        self.poses = np.array([station([12 * n, rng.uniform(-3, 3), 1.5], rng.uniform(0, 360)) for n in range(count)])
        self.points = self.poses[:, :3, 3] + [[3, RANGE_M * (-1) ** n, rng.uniform(-1, 1)] for n in range(count)]
        self.ends = np.array([(a, b) for a in range(count) for b in (a + 1, a + 2) if b < count])
        self.seen = np.array([(scan, n) for n in range(count) for scan in (n, n + 1) if scan < count])
        self.listed, self.start = np.arange(0, count, every), kinds.Unknowns(self.poses, self.points, np.zeros(5))

    def observed(self, rng, slip=0.0):
        """With the scanner's faults and the grid's scale drawn too, as the model expects them."""
        bend, stretch, offset, index = rng.normal(0, [2 * kinds.ANGLE_SIGMA, NOISE, NOISE, kinds.ANGLE_SIGMA])
        scales = 1 + rng.normal(0, kinds.GRID_SCALE_SIGMA) * (1 - UP)
        relative = np.linalg.solve(self.poses[self.ends[:, 1]], self.poses[self.ends[:, 0]])
        baselines, radii = relative[:, :3, 3], np.full(len(relative), 15.0)
        apart = np.linalg.norm(baselines, axis=1, keepdims=True)
        hinges = bend * np.cross(UP, baselines) / np.hypot(apart, 15)
        shifts = np.cross(baselines / 2, hinges) + stretch * baselines / np.hypot(apart, 15 / 4)
        own = np.hypot(LINK_SIGMAS, kinds.OWN_SHARE * np.repeat([kinds.ANGLE_SIGMA, NOISE], 3))
        errors = pose_of(np.hstack([hinges, shifts]) + rng.normal(0, own, (len(relative), 6)))
        information = np.tile(np.diag(LINK_SIGMAS**-2), (len(relative), 1, 1))
        rays = np.array([move(self.points[n], np.linalg.inv(self.poses[scan])) for scan, n in self.seen])
        ranges, across = np.linalg.norm(rays, axis=1, keepdims=True), np.cross(rays, UP)
        upward = np.cross(across / np.linalg.norm(across, axis=1, keepdims=True), rays)
        sigmas = np.hypot(SIGHTING_SIGMA, kinds.OWN_SHARE * np.hypot(NOISE, kinds.ANGLE_SIGMA * ranges))
        sighted = rng.normal(rays + offset * rays / ranges + index * upward, sigmas)
        control = rng.normal(self.points[self.listed] * scales, CONTROL_SIGMA)
        control[2, 2] += slip
        observed = {
            "shared": kinds.SharedFaults(),
            "link": kinds.CloudLinks(self.ends, errors @ relative, information, np.zeros((len(radii), 6)), radii),
            "sphere": kinds.Sightings(*self.seen.T, sighted, np.tile(SIGHTING_SIGMA**2 * np.eye(3), (len(rays), 1, 1))),
            "control": kinds.ControlPoints(self.listed, control, np.full(control.shape, CONTROL_SIGMA)),
        }
        return Model(observed, np.zeros((len(self.poses), 3)), NOISE, [], has_scale=True), scales


def test_covariances_agree_with_a_monte_carlo_run():
    site, rng, errors = Traverse(10, every=3), np.random.default_rng(1), []
    for _ in range(400):
        model, scales = site.observed(rng)
        fitted = fit(model, site.start, {})
        found = fitted.at.poses[:, :3, 3] * (1 + fitted.at.shared[kinds.GRID_SCALE] * (1 - UP))
        errors.append(found - site.poses[:, :3, 3] * scales)
    predicted = fitted.pose_covariances(model.stations)[:, 3:, 3:]
    whitened = np.einsum("sij,tsj->tsi", np.linalg.inv(np.linalg.cholesky(predicted)), errors)
    # From 400 draws, an entry of the identity has a sigma of 0.07 on the diagonal, and 0.05 off it.
    np.testing.assert_allclose(np.einsum("tsi,tsj->sij", whitened, whitened) / 400, [np.eye(3)] * 10, atol=0.25)
    assert whitened.std() == pytest.approx(1, abs=0.06)


def test_the_banded_inverse_is_the_dense_one():
    site = Traverse(40, every=7)
    fitted = fit(site.observed(np.random.default_rng(2))[0], site.start, {})
    columns, dense = pose_columns(np.arange(40)), np.linalg.inv(fitted.system.toarray())
    found = fitted.covariance_of(columns, np.tile(np.eye(6), (40, 1, 1)))
    np.testing.assert_allclose(found, dense[columns[:, :, None], columns[:, None]], rtol=1e-4, atol=1e-13)


def test_a_thousand_scans_and_one_slip():
    site = Traverse(1000, every=3)
    model, scales = site.observed(np.random.default_rng(3), slip=0.05)
    weighing = Weighing.of(model, site.start)
    weighing.remove_blunders(3)
    assert weighing.blunders == [("control", 2)]
    at = weighing.fitted.at
    errors = at.poses[:, :3, 3] * (1 + at.shared[kinds.GRID_SCALE] * (1 - UP)) - site.poses[:, :3, 3] * scales
    variances = np.trace(weighing.fitted.pose_covariances(model.stations)[:, 3:, 3:], axis1=1, axis2=2)
    assert np.mean((errors**2).sum(axis=1) / variances) == pytest.approx(1, abs=0.25)
