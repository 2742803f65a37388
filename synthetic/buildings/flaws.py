"""What real surveys have and a drawing has not: uneven surfaces, and the rough poses of a scanner's own tracking."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import map_coordinates

from dualreg_cy.core.geometry import Floats
from dualreg_cy.simulation.scanner import station

KNOT_M = 1.5
KNOTS = (3, 97, 89, 31)  # the field repeats only after more than a hundred metres in plan
SPLINE_RMS = 0.55**1.5  # of a quadratic B-spline in three dimensions, over knots of unit variance
STEP_SIGMA_M, STEP_SIGMA_SHARE, STEP_SIGMA_DEG = 0.02, 0.01, 0.15


def uneven(points: Floats, rms_m: float, seed: int) -> Floats:
    """Shifts points in the site's frame by a smooth field, which is the same for every scan of one seed."""
    knots = np.random.default_rng([seed, 1]).normal(0, rms_m / SPLINE_RMS, KNOTS)
    shifts = [map_coordinates(axis, points.T / KNOT_M, order=2, mode="grid-wrap", prefilter=False) for axis in knots]
    return points + np.transpose(shifts)


def tracked(poses: list[Floats], seed: int) -> list[Floats]:
    """Chains the steps between true poses, each with an error of its own, so that the result drifts."""
    rng, rough = np.random.default_rng([seed, 2]), poses[:1]
    for before, after in pairwise(poses):
        step = np.linalg.inv(before) @ after
        sigma_m = STEP_SIGMA_M + STEP_SIGMA_SHARE * np.linalg.norm(step[:3, 3])
        rough.append(rough[-1] @ step @ station(rng.normal(0, sigma_m, 3), rng.normal(0, STEP_SIGMA_DEG)))
    return rough
