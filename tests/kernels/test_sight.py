import numpy as np
import pytest

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import roughness_at
from dualreg_cy._kernels.sight import count_against, in_front_of, range_bounds
from dualreg_cy.core.geometry import move, singles, unit_vectors
from tests.support import motion

pytestmark = pytest.mark.usefixtures("each_instruction_set")
SENSOR, STEP = singles([1, -2, 0.5]), 0.001


def directions(count, seed=0):
    return unit_vectors(np.random.default_rng(seed).normal(size=(count, 3)))


def counts(bounds, points, margin=0.05, slope=0.0, pose=None):
    poses = np.eye(4)[None] if pose is None else pose[None]
    return count_against(bounds, SENSOR, STEP, singles(points), poses, margin, slope)[0].tolist()


@pytest.mark.parametrize("rays", [20_000, 1_000_000])
def test_a_dome_parts_points_in_front_on_and_behind_in_every_direction(rays):
    bounds, probes = range_bounds(singles(SENSOR + 10 * directions(rays)), SENSOR, STEP), directions(5000, 1)
    assert counts(bounds, SENSOR + 9.9 * probes) == [5000, 0]
    assert counts(bounds, SENSOR + 9.97 * probes) == counts(bounds, SENSOR + 10.03 * probes) == [0, 5000]
    assert counts(bounds, SENSOR + 10.1 * probes) == [0, 0]
    assert counts(bounds, SENSOR + 9.9 * probes, slope=0.01) == [0, 5000]
    pose = motion(0, 5)
    assert counts(bounds, move(SENSOR + 9.9 * probes, np.linalg.inv(pose)), pose=pose) == [5000, 0]


def test_the_sky_and_the_shadow_of_a_pole_are_not_empty_space():
    rays = directions(400_000)
    rays = rays[rays[:, 2] < 0.5]
    on_pole = (rays[:, 0] > 0) & (np.abs(rays[:, 1]) < 0.01)
    bounds = range_bounds(singles(SENSOR + np.where(on_pole, 2, 10)[:, None] * rays), SENSOR, STEP)
    probes = directions(200_000, 1)
    assert counts(bounds, SENSOR + 5 * probes[probes[:, 2] > 0.51]) == [0, 0]
    behind_pole = probes[(probes[:, 0] > 0.9) & (np.abs(probes[:, 1]) < 0.01)]
    assert len(behind_pole) > 50
    assert counts(bounds, SENSOR + 5 * behind_pole)[0] == 0


def test_odd_points_are_not_counted():
    odd = [[np.nan, 0, 0], [np.inf, 1, 1], [1e30, 0, 0]]
    bounds = range_bounds(singles([*odd, SENSOR, *(SENSOR + 10 * directions(50_000))]), SENSOR, STEP)
    assert counts(bounds, odd) == counts(bounds, np.empty((0, 3))) == [0, 0]
    with pytest.raises(ValueError, match="not from range_bounds"):
        counts(bounds[:5], odd)


def test_roughness_equals_brute_force():
    points = singles(np.random.default_rng(0).normal(size=(2000, 3)) * [1, 1, 0.01])
    nearest = np.argsort(((points[:50, None] - points) ** 2).sum(axis=2), axis=1)[:, :12]
    expected = [np.sqrt(np.linalg.eigvalsh(np.cov(points[own].T, bias=True))[0]) for own in nearest]
    np.testing.assert_allclose(roughness_at(PointIndex(points, 1), points[:50]), expected, rtol=0.02)


def test_the_points_in_front_are_those_that_are_counted():
    bounds, pose = range_bounds(singles(SENSOR + 10 * directions(100_000)), SENSOR, STEP), motion(0, 5)
    ranges = np.resize([9.0, 10.0, 11.0], 3000)
    points = singles(move(SENSOR + ranges[:, None] * directions(3000, 1), np.linalg.inv(pose)))
    np.testing.assert_array_equal(in_front_of(bounds, SENSOR, STEP, points, pose, 0.05, 0.0), ranges == 9)


@pytest.mark.parametrize("count", [1, 15, 256, 257, 1001])
def test_poses_are_counted_alike_alone_and_on_threads(count):
    bounds = range_bounds(singles(SENSOR + 10 * directions(100_000)), SENSOR, STEP)
    points, poses = singles(SENSOR + 9.9 * directions(count, 1)), np.array([motion(seed, 1) for seed in range(7)])
    alone = [counts(bounds, points, pose=pose) for pose in poses]
    assert count_against(bounds, SENSOR, STEP, points, poses, 0.05, 0.0, 3).tolist() == alone
    assert counts(bounds, points) == [count, 0]
