"""The shared optimiser and the motions that it solves for."""

import numpy as np
import pytest

from dualreg_cy.core.geometry import move
from dualreg_cy.core.motions import information_about, motions_of, pose_about, pose_of
from dualreg_cy.core.robust import LinearFactor, geman_mcclure, optimise

TRUTH = np.array([0.5, -2.0, 3.0])


def plain(residuals, _):
    return np.ones(len(residuals))


@pytest.fixture
def rows():
    return np.random.default_rng(0).normal(size=(3, 500))


def test_without_a_kernel_one_step_is_least_squares(rows):
    residuals = np.random.default_rng(1).normal(size=500)
    found = optimise(LinearFactor(rows, residuals, plain), np.zeros(3), [0])
    np.testing.assert_allclose(found, np.linalg.lstsq(rows.T, -residuals)[0], rtol=1e-6)


def test_a_shrinking_robust_scale_ignores_a_third_of_outliers(rows):
    residuals = -TRUTH @ rows + (np.arange(500) % 3 == 0) * 10 * np.abs(rows[0])
    found = optimise(LinearFactor(rows, residuals, geman_mcclure), np.zeros(3), 100 * 0.3 ** np.arange(15))
    np.testing.assert_allclose(found, TRUTH, atol=1e-3)
    assert np.abs(optimise(LinearFactor(rows, residuals, plain), np.zeros(3), [0]) - TRUTH).max() > 0.02


def test_unknowns_that_are_held_or_unobserved_stay_where_they_start(rows):
    rows[2] = 0
    found = optimise(LinearFactor(rows, -TRUTH @ rows, plain), np.array([0.5, 0, 7]), [0, 0], free=[1, 2])
    np.testing.assert_allclose(found, [0.5, -2, 7], atol=1e-9)


def test_motions_and_poses_convert_both_ways():
    motions = np.random.default_rng(0).uniform(-1, 1, (5, 6))
    np.testing.assert_allclose(motions_of(pose_of(motions)), motions)
    np.testing.assert_allclose(pose_of(motions[0]), pose_of(motions)[0])


def test_a_motion_costs_the_same_about_any_pivot():
    rng = np.random.default_rng(0)
    root, pivot, small = rng.normal(size=(6, 6)), rng.normal(0, 10, 3), rng.normal(0, 1e-7, 6)
    pose = pose_about(pivot, small[:3], small[3:])
    np.testing.assert_allclose(move(pivot, pose) - pivot, small[3:], atol=1e-12)
    cost = motions_of(pose) @ root @ root.T @ motions_of(pose)
    assert small @ information_about(pivot, root @ root.T) @ small == pytest.approx(cost, rel=1e-4, abs=0)
