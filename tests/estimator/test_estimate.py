import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.paper import FILTER_VARIANTS, SOLVER_VARIANTS
from dualreg_cy import InputError, Matches, estimate, read_cloud
from dualreg_cy.core.geometry import move, translation
from tests.kernels.test_neighbours import bumpy
from tests.support import DATA, assert_pose, motion, needs_data

SOURCE, TRUTH = bumpy(8000).astype(float) * 2, motion(5)
TARGET = move(bumpy(8000, 1) * 2, TRUTH)


def matches(inliers=100, count=1000, seed=0, noise=0.015):
    rng = np.random.default_rng(seed)
    sources, targets = SOURCE[rng.integers(8000, size=count)], TARGET[rng.integers(8000, size=count)]
    targets[:inliers] = move(sources[:inliers], TRUTH) + rng.normal(0, noise, (inliers, 3))
    return Matches(sources, targets)


@pytest.mark.parametrize(
    "arguments",
    [
        {"preset": "3dmatch"},
        {"preset": "3dlomatch"},
        {"preset": "kitti", "inlier_threshold": 0.1},
        {"inlier_threshold": 0.1},
        {},
    ],
)
def test_finds_the_pose_and_its_inliers(arguments):
    found = estimate(SOURCE, TARGET, matches(), **arguments)
    assert_pose(found.transform, TRUTH, SOURCE, 0.3, 0.01)
    assert set(range(100)) <= set(found.inliers)
    assert (len(found.inliers) < 120, found.failed) == (True, False)


@pytest.mark.parametrize("switches", [one for one in [*SOLVER_VARIANTS.values(), *FILTER_VARIANTS.values()] if one])
def test_each_ablation_works_and_is_another_method(switches):
    found, whole = (
        estimate(SOURCE, TARGET, matches(200, noise=0.04), "3dmatch", length_tolerance=0.15, **given)
        for given in (switches, {})
    )
    assert_pose(found.transform, TRUTH, SOURCE, 1.5, 0.05)
    assert not np.array_equal(found.transform, whole.transform)


@given(st.integers(0, 1000))
def test_any_motion_and_a_far_offset(seed):
    first, second, given = motion(seed, 1e6), motion(seed + 1, 1e6), matches(seed=seed)
    moved = Matches(move(given.source_points, first), move(given.target_points, second))
    found = estimate(move(SOURCE, first), move(TARGET, second), moved, "3dmatch", seed=seed)
    assert_pose(np.linalg.inv(second) @ found.transform @ first, TRUTH, SOURCE, 0.5, 0.02)


@pytest.mark.parametrize("preset", ["3dmatch", None])
def test_threads_change_no_bit(preset):
    assert (
        len({estimate(SOURCE, TARGET, matches(40), preset, 0.1, threads=n).transform.tobytes() for n in (1, 2, 5)}) == 1
    )


def with_cluster(pose):
    plain = matches(50)
    given = Matches(
        plain.source_points, plain.target_points, np.tile([0.0, 0, 1], (1000, 1)), np.tile(TRUTH[:3, 2], (1000, 1))
    )
    given.target_points[50:200] = move(given.source_points[50:200], pose)
    given.source_normals[50:200], given.target_normals[50:200] = [0, 0, 1], pose[:3, 2]
    return given


def test_a_larger_outlier_cluster_beats_the_paper_but_not_the_rivals():
    given = with_cluster(TRUTH @ translation([0.9, 0.4, 0]))
    assert 60 in estimate(SOURCE, TARGET, given, "3dmatch").inliers
    assert_pose(estimate(SOURCE, TARGET, given, inlier_threshold=0.1).transform, TRUTH, SOURCE, 0.3, 0.01)


def test_a_larger_mirrored_cluster_is_dropped():
    given = with_cluster(TRUTH @ np.diag([1, 1, -1, 1]) @ translation([0, 0, 1]))
    assert_pose(estimate(SOURCE, TARGET, given, "3dmatch", normal_test="none").transform, TRUTH, SOURCE, 0.5, 0.02)
    assert 0 not in estimate(SOURCE, TARGET, given, "3dmatch", normal_test="none", symmetry_check=False).inliers


def test_exact_planar_and_collinear_matches():
    plane, line = SOURCE * [1, 1, 0], SOURCE * [1, 0, 0]
    np.testing.assert_allclose(
        estimate(plane, move(plane, TRUTH), Matches(plane, move(plane, TRUTH)), "3dmatch", geometry=False).transform,
        TRUTH,
        atol=1e-5,
    )
    assert estimate(line, move(line, TRUTH), Matches(line, move(line, TRUTH)), "3dmatch").failed


@pytest.mark.parametrize("preset", ["3dmatch", None])
def test_matches_that_do_not_agree_fail(preset):
    assert estimate(SOURCE, TARGET, matches(0), preset, 0.1).failed
    found = estimate(SOURCE, TARGET, Matches(SOURCE[:4], 100 * SOURCE[:4]), preset, 0.1)
    assert found.failed
    assert np.isnan(found.transform).all()


def test_descriptors_of_any_length_and_offset():
    features = np.random.default_rng(0).normal(size=(500, 71)) + 1e5
    found = Matches.from_descriptors(SOURCE[:500], features, TARGET[:500], features[::-1], target_normals=SOURCE[:500])
    assert np.array_equal([found.target_points, found.target_normals], [TARGET[:500][::-1], SOURCE[:500][::-1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Matches(SOURCE, TARGET[:5]), r"target_points: expected shape \(8000, 3\), got \(5, 3\)"),
        (lambda: Matches(SOURCE[:, :2], TARGET), r"source_points: expected shape \(N, 3\)"),
        (lambda: Matches.from_descriptors(SOURCE, SOURCE, TARGET, TARGET[:, :2]), "target_features"),
        (lambda: estimate(SOURCE, TARGET, matches(0, 2), "3dmatch"), "at least 3"),
        (lambda: estimate(SOURCE[:0], TARGET, matches(), "3dmatch"), "source: too few points"),
        (lambda: estimate(SOURCE, TARGET, matches(), "indoor"), "3dmatch, 3dlomatch, kitti"),
        (lambda: estimate(SOURCE, TARGET, matches(), "kitti", proxy_radious=1), "did you mean 'proxy_radius'"),
        (lambda: estimate(SOURCE, TARGET, matches(), inlier_threshold=0), "inlier_threshold"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@needs_data
@pytest.mark.parametrize("with_preset", [True, False])
@pytest.mark.parametrize(
    "path",
    [path for path in sorted(DATA.glob("matches/*.npz")) if "few_inliers" not in path.name],
    ids=lambda path: path.stem,
)
def test_real_matches(path, with_preset):
    stored = np.load(path)
    source, target = stored["source_points"], stored["target_points"]
    if "source_features" in stored:
        given = Matches.from_descriptors(source, stored["source_features"], target, stored["target_features"])
    else:
        given = Matches(source, target)
        source, target = (read_cloud(DATA / str(stored[key])).points for key in ("source_cloud", "target_cloud"))
    preset = ("kitti" if "kitti" in path.name else "3dmatch") if with_preset else None
    found = estimate(source, target, given, preset, float(stored["inlier_threshold"]))
    limits = (5, 0.6) if "kitti" in path.name else (0.5, 0.1) if "eth" in path.name else (5, 0.15)
    assert_pose(found.transform, stored["truth"], source, *limits)
    assert not found.failed


@pytest.mark.parametrize("seed", range(8))
def test_a_noisy_flat_set_is_not_taken_for_a_mirrored_one(seed):
    noise, flat = np.random.default_rng(seed).normal(0, 0.01, (2, 30, 3)), SOURCE[:30] * [1, 1, 0]
    given = Matches(flat + noise[0], move(flat + noise[1], TRUTH))
    assert_pose(
        estimate(SOURCE, TARGET, given, "3dmatch", normal_test="none", geometry=False).transform, TRUTH, flat, 2, 0.05
    )
