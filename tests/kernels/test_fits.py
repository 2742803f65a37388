"""Rigid fits, consensus sets, BANSAC, both ICPs, visibility and LAS records against plain NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from dualreg_cy._kernels.bansac import three_point_ransac
from dualreg_cy._kernels.consensus import consensus_sets, count_fitting, distinct_sets, fitting_matches, match_table
from dualreg_cy._kernels.dual_space import solve_rounds
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import fit_normals
from dualreg_cy._kernels.patches import fit_patches
from dualreg_cy._kernels.plane_icp import Alignment
from dualreg_cy._kernels.records import move_records, record_points, tally_records
from dualreg_cy._kernels.rigid import fit_pose
from dualreg_cy._kernels.visibility import Occluders, hidden_share, range_image
from dualreg_cy.core.geometry import lengths, move, row_dots, singles, translation, turn, unit_vectors
from tests.kernels.test_neighbours import bumpy, seeds
from tests.support import motion

pytestmark = pytest.mark.usefixtures("each_instruction_set")


def ids(count):
    return np.arange(count, dtype=np.int32)


def matched(seed, count=300, inliers=40, shape=1, noise=0.002):
    rng, pose = np.random.default_rng(seed), motion(seed)
    v, u = rng.uniform(-1, 1, (2, count, 3)) * shape
    nv, nu = unit_vectors(rng.normal(size=(2, count, 3)))
    u[:inliers], nu[:inliers] = move(v[:inliers], pose) + rng.normal(0, noise, (inliers, 3)), turn(nv[:inliers], pose)
    return v, u, nv, nu, pose


def kabsch(v, u, weights=None):
    mean_v, mean_u = np.average(v, 0, weights), np.average(u, 0, weights)
    pose = np.eye(4)
    pose[:3, :3] = Rotation.align_vectors(u - mean_u, v - mean_v, weights)[0].as_matrix()
    return translation(mean_u) @ pose @ translation(-mean_v)


@given(seeds, st.sampled_from([1, (1, 1, 0)]), st.integers(3, 40))
def test_rigid_fit(seed, shape, count):
    v, u, nv, nu, _ = matched(seed, shape=shape)
    np.testing.assert_allclose(fit_pose(match_table(v, u, nv, nu), ids(count)), kabsch(v[:count], u[:count]), atol=1e-4)


@given(seeds)
def test_collinear_fit_is_a_rotation_that_fits(seed):
    v, u, nv, nu, _ = matched(seed, shape=(1, 0, 0), noise=0)
    pose = fit_pose(match_table(v, u, nv, nu), ids(40))
    assert np.linalg.det(pose) == pytest.approx(1)
    np.testing.assert_allclose(move(v[:40], pose), u[:40], atol=1e-5)


@given(seeds, st.sampled_from(["tangential", "angular", "oriented", "level"]))
def test_consensus_sets(seed, test):
    v, u, nv, nu, _ = matched(seed)
    options = {"tangent": np.inf, "angle_cos": np.cos(0.4)} if test == "angular" else {"tangent": 0.2, test: True}
    options.pop("tangential", None)
    offsets, members, *_ = consensus_sets(match_table(v, u, nv, nu), ids(60), 2, length=0.05, **options)
    lengths_agree, signed = np.abs(cdist(v, v) - cdist(u, u)), (lambda x: x) if test == "oriented" else np.abs
    for j in range(60):
        off = [
            np.abs(signed(row_dots(v - v[j], a)) - signed(row_dots(u - u[j], b))) for a, b in ((nv, nu), (nv[j], nu[j]))
        ]
        angles = [np.arccos(np.minimum(1, np.abs(n @ n[j]))) for n in (nv, nu)]
        passes = np.abs(angles[0] - angles[1]) < 0.4 + 1e-3 if test == "angular" else np.maximum(*off) < 0.2 + 1e-5
        if test == "level":
            passes &= np.abs((v - v[j] - u + u[j])[:, 2]) < 0.05 + 1e-5
        found = members[offsets[j] : offsets[j + 1]]
        assert j in found
        assert passes[found].all()
        assert lengths_agree[np.ix_(found, found)].max() < 0.05 + 1e-5
        if j < 40 and test != "level":
            assert len(set(found) & set(range(40))) >= 38


@given(seeds)
def test_mirrored_sets_are_flagged_and_planar_ones_are_not(seed):
    for shape, hand, expected in ((1, 1, False), (1, -1, True), ((1, 1, 0.002), 1, False), ((1, 1, 0), -1, False)):
        v, u, nv, nu, _ = matched(seed, 40, 40, shape)
        *_, mirrored, poses = consensus_sets(
            match_table(v * [1, hand, 1], u, nv, nu), ids(1), 1, length=0.05, tangent=np.inf
        )
        assert (mirrored[0], np.linalg.det(poses[0]) < 0) == (expected, expected)
        assert lengths(move(v * [1, hand, 1], poses[0]) - u).max() < 0.02


def test_large_sets_are_sampled_and_rival_sets_are_told_apart():
    parts = [matched(seed, count, count) for seed, count in ((1, 3000), (2, 50))]
    table = match_table(*(np.concatenate([part[k] for part in parts]) for k in range(4)))
    offsets, members, sizes, _, poses = consensus_sets(table, np.int32([0, 1, 3000]), 2, length=0.03, tangent=0.03)
    assert (offsets[1] <= 1024, sizes[0]) == (True, pytest.approx(3000, rel=0.01))
    assert list(distinct_sets(table, offsets, members, poses, np.arange(3), 0.05, 5)) == [0, 2]
    v, u = table[:3, :3050].T, table[3:6, :3050].T
    expected = [np.flatnonzero(lengths(move(v, pose) - u) < 0.05) for pose in poses]
    assert list(fitting_matches(table, poses[2], 0.05)) == list(expected[2])
    assert list(count_fitting(table, poses, 0.05)) == [len(one) for one in expected]


@given(seeds, st.booleans())
def test_bansac(seed, weighted):
    v, u, nv, nu, _ = matched(seed, 50, 30)
    table, options = match_table(v, u, nv, nu), {"confidence": 0.9999, "weighted": weighted}
    pose, _, probability = three_point_ransac(table, ids(50), 0.05, seed, min_draws=1, max_draws=1, **options)
    if not np.array_equal(pose, np.eye(4)):
        inlier = lengths(move(v, pose) - u) < 0.05
        g = 0.5 + 0.62 * inlier.mean()
        np.testing.assert_allclose(probability, np.where(inlier, g + 0.2 * (1 - g), 1 - g), atol=1e-6)
    _, inliers, probability = three_point_ransac(table, ids(50), 0.05, seed, min_draws=50, max_draws=1000, **options)
    assert set(inliers) >= set(range(30))
    assert np.median(probability[:30]) > 0.9 > 0.1 > np.median(probability[30:])


@pytest.mark.parametrize("threads", [1, 3])
def test_one_dual_space_round(threads):
    target, source, start = bumpy(3000), bumpy(500, 1), translation([0.02, 0, 0.01])
    v, u = bumpy(20, 2), bumpy(20, 2) + np.float32(0.01)
    distances, nearest = KDTree(target).query(move(source, start))
    weights = np.r_[
        0.5 / 20 * np.exp(-(lengths(move(v, start) - u) ** 2) / 0.005), np.exp(-(distances**2) / 0.005) / 500
    ]
    found = solve_rounds(
        v,
        u,
        source,
        PointIndex(target, 1),
        None,
        start,
        threads,
        anchor_weight=0.5,
        sigma=0.05,
        tolerance=0,
        max_rounds=1,
    )
    np.testing.assert_allclose(
        found, kabsch(np.r_[v, source].astype(float), np.r_[u, target[nearest]].astype(float), weights), atol=1e-6
    )


def test_plane_icp():
    target, source, start = bumpy(8000), bumpy(900, 1), translation([0.03, -0.02, 0.01])
    index = PointIndex(target, 1)
    normals = fit_normals(index, np.inf, 10, 1)[0]
    own = normals[KDTree(target).query(source)[1]]
    alignment = Alignment(source, own, index, normals, [start, np.eye(4)], 2, min_cos=0)
    sums, moved = alignment.measure(reach=1, scale=0.05)[0], move(source, start)
    nearest = KDTree(target).query(moved)[1]
    mean = unit_vectors(normals[nearest] + own * np.sign(row_dots(own, normals[nearest]))[:, None])
    residuals = row_dots(mean, moved - target[nearest])
    rows, weights = np.column_stack([np.cross(moved, mean), mean, residuals]), (1 + (residuals / 0.05) ** 2) ** -2
    np.testing.assert_allclose(sums["system"], (rows.T * weights)[:6] @ rows, atol=1e-3)
    assert (sums["near"], sums["weight"]) == (900, pytest.approx(weights.sum(), rel=1e-5))
    rms = alignment.settle(reach=1, scale=0.05, max_rounds=0, tolerance=0, level=False)
    assert rms == pytest.approx(np.sqrt(np.average(residuals**2, weights=weights)), rel=1e-5)
    alignment.refine(reach=0.1, scale=0.02, max_rounds=20, tolerance=1e-6, level=False)
    np.testing.assert_allclose(alignment.poses, [np.eye(4)] * 2, atol=1e-3)


def test_visibility_at_a_wall():
    wall = singles(np.stack(np.meshgrid([5], np.linspace(-3, 3, 200), np.linspace(-3, 3, 200)), -1).reshape(-1, 3))
    probes, normals = singles([[2, 0.1, 0.1], [5, 1, 1], [8, 0.1, 0.1], [-4, 0, 0]]), singles([[1, 0, 0]] * 4)
    sensor = singles([0, 0, 0])
    image = range_image(wall, sensor, 64, 0.01)
    assert image.min() == pytest.approx(25, abs=0.01)
    assert [hidden_share(image, sensor, probe[None], normals, 0.5) for probe in probes] == [0, 0, 1, 0]
    assert Occluders(wall, 0.25).visible(probes, normals, singles([[0, 0, 0], [12, 0, 0]]), 2).tolist() == [
        [1, 1, 0, 1],
        [0, 1, 1, 0],
    ]


def test_records():
    records = np.random.default_rng(0).integers(0, 256, (500, 21), np.uint8)
    cells = records[:, :12].view("<i4")
    cells //= 4
    expected, rest = np.rint(move(cells, motion(0, 1e6))), records[:, 12:].copy()
    assert move_records(records, motion(0, 1e6))
    assert (cells.tolist(), records[:, 12:].tolist()) == (expected.tolist(), rest.tolist())
    scale, offset = np.array([0.001, 0.01, -2]), np.array([5e6, -3, 0.1])
    np.testing.assert_array_equal(record_points(records, scale, offset), cells * scale + offset)
    low, high, returns = tally_records(records, 7)
    assert [*low, *high, *returns] == [*cells.min(0), *cells.max(0), *np.bincount(records[:, 14] & 7, minlength=16)]
    assert not move_records(records, translation([3e9, 0, 0]))


def test_patches_find_a_known_gap_on_a_curved_surface_whatever_the_rasters():
    rng = np.random.default_rng(0)
    source, target = (unit_vectors(rng.normal(size=(count, 3))) for count in (20_000, 5000))
    pose = motion(3)
    indexes = PointIndex(singles(move(1.002 * source, np.linalg.inv(pose))), 1), PointIndex(singles(target), 1)
    probes = singles(np.r_[target[:300], [[9, 9, 9]]])
    patches, again = (fit_patches(*indexes, pose, probes, 0.2, threads) for threads in (1, 3))
    assert patches.tobytes() == again.tobytes()
    outward = row_dots(patches[3:6].T, unit_vectors(patches[:3].T))
    assert 280 < patches.shape[1] <= 300
    assert np.abs(outward).min() > 0.999
    np.testing.assert_allclose(patches[6:8] * outward, 0.002, atol=1e-4)


@pytest.mark.parametrize("sparse", [0, 1])
def test_a_patch_reaches_as_far_as_the_nearest_sixteen_points_of_both_clouds(sparse):
    rng = np.random.default_rng(sparse)
    clouds = [singles(rng.normal(size=(1500 if side == sparse else 6000, 3)) * [1, 1, 0]) for side in (0, 1)]
    patches = fit_patches(*(PointIndex(cloud, 1) for cloud in clouds), np.eye(4), clouds[1][:400], 9, 2)
    nearest = KDTree(np.concatenate(clouds)).query(clouds[0], 16)[1]
    centres = [clouds[0][own[own < len(clouds[0])]].mean(axis=0) for own in nearest]
    assert patches.shape[1] > 250
    assert KDTree(centres).query(patches[:3].T)[0].max() < 1e-5


@pytest.mark.parametrize("count", [1, 7, 40])
@pytest.mark.parametrize("shape", [(1, 0, 0), (0, 0, 0)])
def test_no_patch_on_a_line_or_a_point(count, shape):
    points = singles(np.random.default_rng(0).random((count, 3)) * shape)
    assert not fit_patches(PointIndex(points, 1), PointIndex(points, 1), np.eye(4), points, 1, 2).size
