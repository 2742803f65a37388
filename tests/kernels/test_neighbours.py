"""The index, voxels, normals, FPFH and matching against plain NumPy and SciPy."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dualreg_cy._kernels.fpfh import fpfh
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.matching import nearest_descriptors, project
from dualreg_cy._kernels.normals import face_toward, fit_normals
from dualreg_cy._kernels.voxels import cell_numbers, octree_census, voxel_means
from dualreg_cy.core.geometry import move, singles, turn, unit_vectors
from tests.support import motion

pytestmark = pytest.mark.usefixtures("each_instruction_set")
seeds = st.integers(0, 2**32)


def bumpy(count, seed=0):
    xy = np.random.default_rng(seed).uniform(-1, 1, (count, 2))
    return singles(np.column_stack([xy, 0.3 * np.sin(4 * xy[:, 0]) * np.cos(3 * xy[:, 1])]))


@given(
    seeds,
    st.sampled_from([1, 2, 16, 17, 256, 257, 700, 5000]),
    st.sampled_from(["volume", "plane", "line", "lattice", "point"]),
)
def test_nearest(seed, count, shape):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(count, 3)) * {"plane": [1, 1, 0], "line": [0, 1, 0], "point": 0}.get(shape, 1)
    points, queries = singles(points.round() if shape == "lattice" else points), singles(rng.normal(size=(300, 3)))
    expected = KDTree(points).query(queries)[0]
    for limit in (np.inf, 0.4):
        ids, squared = PointIndex(points, 3).nearest(queries, limit, 2)
        np.testing.assert_allclose(np.sqrt(squared), np.where(expected < limit, expected, np.inf), rtol=1e-5)
        np.testing.assert_allclose(
            np.linalg.norm(points[ids] - queries, axis=1)[ids >= 0], expected[expected < limit], rtol=1e-5
        )


def test_index_survives_pickling():
    index = pickle.loads(pickle.dumps(PointIndex(bumpy(100), 1)))
    assert list(index.nearest(bumpy(100), 1, 1)[0]) == list(range(100))


@given(seeds, st.sampled_from([0, 1e6, -4e12]))
def test_voxel_means(seed, offset):
    rng = np.random.default_rng(seed)
    points, weights, origin = rng.normal(size=(9000, 3)) + offset, rng.uniform(1, 2, 9000), np.full(3, float(offset))
    _, first, cell = np.unique(np.floor((points - origin) / 0.125), axis=0, return_index=True, return_inverse=True)
    sums = np.array([np.bincount(cell, weights * axis) for axis in (points - origin).T]).T
    expected = (sums / np.bincount(cell, weights)[:, None])[np.argsort(first)]
    spoiled = np.concatenate([points, [[np.nan, 0, 0], [offset, np.inf, 0], [offset, 0, 1e300]]])
    np.testing.assert_allclose(voxel_means(spoiled, np.r_[weights, 1, 1, 1], origin, 0.125)[0], expected, atol=1e-12)
    assert list(cell_numbers(points - origin, 0.125)) == list(np.argsort(np.argsort(first))[cell] + 1)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_grid_that_must_grow_keeps_every_cell(kind):
    cells = np.random.default_rng(0).permutation(np.indices((70, 70, 70)).reshape(3, -1).T)
    points = np.concatenate([cells + shift for shift in (0.125, 0.375, 0.625, 0.875)])  # more than one slab
    means, weights = voxel_means(points.astype(kind), None, np.zeros(3), 1)
    np.testing.assert_allclose(means, cells + 0.5)
    assert (weights == 4).all()
    np.testing.assert_array_equal(cell_numbers(points, 1), np.tile(np.arange(len(cells)) + 1, 4))


def test_octree_census():
    points = bumpy(3000).astype(float)
    expected = []
    for level in range(8):
        children = np.unique(np.floor((points + 2) / (4 / 2 ** (level + 1))), axis=0)
        expected.append((np.unique(children // 2, axis=0, return_counts=True)[1] >= 2).sum())
    assert list(octree_census(points, np.full(3, -2.0), 4, 2)[:8]) == expected


@pytest.mark.parametrize(("radius", "most"), [(np.inf, 20), (0.15, 100), (0.15, 12)])
def test_normals(radius, most):
    points = np.concatenate([bumpy(1500), singles([[50, 0, 0]] if radius == np.inf else np.empty((0, 3)))])
    normals, variances = fit_normals(PointIndex(points, 1), radius, most, 2)
    for i, row in list(enumerate(KDTree(points).query(points, most, distance_upper_bound=radius)[1]))[:1500:7]:
        values, vectors = np.linalg.eigh(np.cov(points[row[row < len(points)]].T, bias=True))
        np.testing.assert_allclose(variances[i], values, atol=2e-3 * values[2])
        assert abs(normals[i] @ vectors[:, 0]) > 0.9999
    assert (face_toward(points, normals, singles([0, 0, 99]))[:1500, 2] > 0).all()


def test_normals_of_planar_collinear_and_coincident_points():
    plane, line = bumpy(500) * singles([1, 1, 0]), singles(np.outer(np.arange(50), [1, 2, 3]))
    assert np.abs(fit_normals(PointIndex(plane, 1), np.inf, 10, 1)[0][:, 2]) == pytest.approx(1)
    for points in (line, np.zeros((50, 3), np.float32)):
        assert np.isfinite(fit_normals(PointIndex(points, 1), np.inf, 10, 1)[0]).all()
        assert not fit_normals(PointIndex(points, 1), 5, 10, 1, wide_radius=20)[0].any()


def plain_fpfh(points, normals, radius, most):
    distances, ids = KDTree(points).query(points, most, distance_upper_bound=radius)
    around = [row[1:][row[1:] < len(points)] for row in ids]
    simple = np.zeros((len(points), 33))
    for i, others in enumerate(around):
        for j in others:
            line, u, far = unit_vectors(points[j] - points[i]), normals[i], normals[j]
            if abs(u @ line) < abs(far @ line):
                line, u, far = -line, far, u
            v = unit_vectors(np.cross(line, u))
            angles = np.array([np.arctan2(np.cross(u, v) @ far, u @ far) / np.pi, v @ far, u @ line])
            simple[i, np.minimum((angles + 1) * 5.5, 10).astype(int) + np.array([0, 11, 22])] += 100 / len(others)
    spread = np.array([distances[i, 1 : len(others) + 1] ** -2 @ simple[others] for i, others in enumerate(around)])
    return simple + 300 * spread / spread.sum(axis=1, keepdims=True)


def test_fpfh():
    points = bumpy(200)
    normals = singles(unit_vectors(np.random.default_rng(0).normal(size=(200, 3))))
    expected = plain_fpfh(points.astype(float), normals.astype(float), 0.5, 20)
    np.testing.assert_allclose(fpfh(PointIndex(points, 1), normals, 0.5, 20, 2), expected, atol=1e-2)
    np.testing.assert_allclose(
        fpfh(PointIndex(points, 1), normals, 0.5, 20, 2, for_matching=True) ** 2, expected / 600, atol=1e-4
    )


@given(seeds)
def test_sign_free_fpfh_ignores_signs_and_rigid_motions(seed):
    points, pose = bumpy(600), motion(seed)
    normals = fit_normals(PointIndex(points, 1), np.inf, 10, 1)[0]
    flipped = singles(turn(normals, pose) * np.random.default_rng(seed).choice([-1, 1], (600, 1)))
    before = fpfh(PointIndex(points, 1), normals, 0.3, 100, 1, sign_free=True)
    after = fpfh(PointIndex(singles(move(points, pose)), 1), flipped, 0.3, 100, 1, sign_free=True)
    assert np.abs(before - after).mean() < 0.05  # a rare pair crosses a bin's edge


def test_fpfh_counts_the_most_neighbours_in_one_bin():
    points = singles(np.random.default_rng(0).random((600, 3)) * [1, 1, 0])
    descriptors = fpfh(PointIndex(points, 1), singles(np.tile([0, 0, 1], (600, 1))), 9, 256, 1)
    np.testing.assert_allclose(descriptors, np.tile(200 * (np.arange(33) % 11 == 5), (600, 1)), atol=0.01)


def test_ties_and_threads_change_no_bit():
    points = singles(np.random.default_rng(0).integers(0, 14, (6000, 3)))
    results = []
    for threads in (1, 2, 7):
        index = PointIndex(points, threads)
        normals = fit_normals(index, np.inf, 20, threads)[0]
        descriptors = fpfh(index, normals, 3, 50, threads)
        found = (
            index.nearest(points + np.float32(0.5), 9, threads)[0],
            nearest_descriptors(descriptors[:500], descriptors, threads)[0],
        )
        results.append(b"".join(array.tobytes() for array in (normals, descriptors, *found)))
    assert results[0] == results[1] == results[2]


@given(seeds, st.sampled_from([1, 20, 33, 300]), st.integers(1, 150), st.integers(1, 400))
def test_matching_and_projection(seed, dims, queries, targets):
    a, b = (singles(np.random.default_rng(seed + i).normal(size=(n, dims))) for i, n in enumerate((queries, targets)))
    ids, squared = nearest_descriptors(a, b, 2)
    distances = cdist(a, b, "sqeuclidean")
    np.testing.assert_allclose(
        [distances[np.arange(queries), ids], squared], [distances.min(axis=1)] * 2, atol=1e-5 * dims
    )
    np.testing.assert_allclose(project(a, b.T, 2), a.astype(float) @ b.T, atol=1e-5 * dims)
