import numpy as np
import pytest

from benchmarks.datasets import SCAN_SETS, pairs_of
from benchmarks.simulated import KINDS, impossible_pairs, simulated_pair
from dualreg_cy import Cloud, InputError, InputWarning, register
from dualreg_cy.core.geometry import move, translation
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.town import town
from tests.support import assert_pose, errors, motion, needs_data

FEET = np.diag([1 / 0.3048] * 3 + [1])


def assert_good(found, truth, source, degrees=0.02, distance=0.005):
    assert (found.verdict, found.reasons) == ("good", [])
    assert_pose(found.transform, truth, source, degrees, distance)


def test_precise_to_a_millimetre_and_says_what_it_found(town_pair):
    source, target, truth = town_pair
    kept = source.copy()
    found = register(source, target)
    assert_good(found, truth, source, 0.005, 0.001)
    assert np.array_equal(source, kept)
    assert 0.3 < found.overlap < 1
    assert 0.0002 < found.rmse < 0.005
    assert found.margin > 3.5
    assert np.linalg.eigvalsh(found.information)[0] > 0


@pytest.mark.parametrize("kind", KINDS)
def test_scenes_of_every_kind(kind):
    source, target, truth = simulated_pair(kind, 20)
    limits = {"object": (0.02, 0.00005), "airborne": (0.05, 0.05)}.get(kind, (0.005, 0.001))
    assert_good(register(source, target), truth, source, *limits)


@pytest.mark.parametrize("seed", range(3))
def test_any_rotation_and_a_local_scan_onto_map_coordinates(town_pair, seed):
    source, target, truth = town_pair
    first, second = motion(seed, 1e6 * (seed > 0)), motion(seed + 9, 5e6)
    assert_good(
        register(move(source, first), move(target, second)), second @ truth @ np.linalg.inv(first), move(source, first)
    )


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_any_unit(town_pair, factor):
    source, target, truth = town_pair
    scale = np.diag([factor] * 3 + [1.0])
    assert_good(
        register(source * factor, target * factor),
        scale @ truth @ np.linalg.inv(scale),
        source * factor,
        distance=0.005 * factor,
    )


@pytest.mark.parametrize("kind", ["strays", "duplicates", "nan", "zeros", "sparse", "far"])
def test_dirt_does_not_mislead(town_pair, kind):
    source, target, truth = town_pair
    rng, far = np.random.default_rng(0), translation([5e5, 4e6, 300])
    source = move(source, far)
    dirty = {
        "strays": np.r_[source, rng.uniform(source.min(0), source.max(0), (4000, 3))],
        "duplicates": np.r_[np.repeat(source, 3, axis=0), np.repeat(source[:1], 100_000, axis=0)],
        "nan": np.r_[np.full((200_000, 3), np.nan), source, [[np.inf, 0, 0]]],
        "zeros": np.r_[np.zeros((200_000, 3)), source],
        "sparse": source[rng.random(len(source)) < 0.1],
        "far": np.r_[source, [[1e30, 0, 0], [0, -1e12, 5]]],
    }[kind]
    assert_good(register(dirty, target), truth @ np.linalg.inv(far), source, 0.05, 0.02)


def test_a_wrong_initial_loses(town_pair):
    source, target, truth = town_pair
    assert_good(register(source, target, initial=translation([4, 3, 0]) @ truth), truth, source)


def test_initial_and_the_arriving_pose_are_rivals(town_pair, monkeypatch):
    monkeypatch.setattr(
        "dualreg_cy.pairwise.hypotheses.matches.pose_hypotheses", lambda *_: (np.empty((0, 4, 4)), np.empty((0, 3)))
    )
    source, target, truth = town_pair
    near = translation([0.3, 0.2, 0]) @ truth
    assert register(source, target).verdict != "good"
    assert_good(register(source, target, initial=near), truth, source)
    assert_good(register(move(source, near), target), truth @ np.linalg.inv(near), source)


@pytest.mark.parametrize("seed", [41, 43, 45, 47])
def test_distant_tripods_with_mostly_ground_between_them(seed):
    scene, poses = town(2, seed, spacing_m=17)
    target, source = (Scanner(150_000, max_range=80).scan(scene, pose, seed) for pose in poses)
    assert_good(register(source, target), np.linalg.inv(poses[0]) @ poses[1], source)


def test_one_corner_on_another_is_not_good():
    scene, poses = town(2, 63, spacing_m=17)
    source, target = (Scanner(150_000, max_range=80).scan(scene, pose, 63) for pose in poses)
    found = register(source, target)
    assert found.verdict != "good" or errors(found.transform, np.linalg.inv(poses[1]) @ poses[0], source)[1] < 0.1


def test_level_leaves_the_vertical_alone():
    scene, poses = town(2, seed=4, tilt_deg=0)
    target, source = (Scanner(60_000).scan(scene, pose) for pose in poses)
    found = register(source, target, level=True)
    assert_good(found, np.linalg.inv(poses[0]) @ poses[1], source)
    assert list(found.transform[2, :3]) == pytest.approx([0, 0, 1], abs=1e-14)


def test_threads_change_no_bit(town_pair):
    source, target, _ = town_pair
    for pair in ((source, target), (move(source, motion(1, 1e5)) * [1, -1, 1], target)):
        assert len({register(*pair, threads=threads).transform.tobytes() for threads in (1, 2, 5)}) == 1


def test_never_good_without_a_right_answer():
    reasons = {}
    for name, source, target in impossible_pairs(30):
        found = register(source, target)
        assert found.verdict != "good", name
        reasons[name] = reasons.get(name, "") + " ".join(found.reasons)
        if name in ("plane", "tunnel"):
            assert found.weak_directions
    assert "one flat surface" in reasons["plane"]
    assert "tunnel" in reasons["tunnel"]
    assert "mirrored" in reasons["mirrored"]
    assert {"another place", "feet against metres", "look-alike rooms"} < reasons.keys()


def test_declared_units_are_converted_and_the_matrix_takes_file_to_file(town_pair):
    source, target, truth = town_pair
    for units in ((0.3048, 0.3048), (1, 0.3048)):
        to_file = np.diag([1 / units[0], 1 / units[0], 1 / units[1], 1])
        found = register(Cloud(move(source, to_file), metres_per_unit=units), Cloud(target, crs=32632))
        assert found.verdict == "good"
        assert_pose(found.transform @ to_file, truth, source, 0.02, 0.005)


def test_a_scan_with_no_unit_onto_a_map_in_feet(town_pair):
    source, target, truth = town_pair
    feet = Cloud(move(target, FEET), crs=2992)
    assert_good(register(move(source, FEET), feet), FEET @ truth @ np.linalg.inv(FEET), source, distance=0.02)
    with pytest.warns(InputWarning, match="only if it is in metres"):
        assert_pose(np.linalg.inv(FEET) @ register(source, feet).transform, truth, source, 0.02, 0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": np.zeros((5, 2))}, r"source: expected shape \(N, 3\), got \(5, 2\)"),
        ({"source": np.zeros((0, 3))}, "source: too few points"),
        ({"target": np.ones((500, 3))}, "target: too few points"),
        ({"target": np.full((500, 3), np.nan)}, "target: too few points"),
        ({"source": "missing.laz"}, r"missing\.laz: no such file"),
        ({"source": Cloud(np.eye(3), crs=4326)}, "degrees; project it"),
        ({"source": np.random.default_rng(0).random((99, 3)) * [1e-3, 1e-3, 30] + [8, 47, 400]}, "degrees; project it"),
        ({"initial": np.eye(3)}, r"initial.*\(4, 4\)"),
        ({"initial": FEET}, "not a rigid motion"),
        ({"voxel_size": 0}, "voxel_size"),
        ({"voxel_size": 1e-30}, "source: a voxel of 1e-30 is far too small"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_input(town_pair, arguments, message):
    with pytest.raises(InputError, match=message):
        register(**{"source": town_pair[0], "target": town_pair[1]} | arguments)


@pytest.mark.parametrize("voxel_size", [None, 1e-5, 1e4, 1e300])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 0, 0)])
def test_shapeless_clouds_fail_without_a_crash(shape, voxel_size):
    source, target = np.random.default_rng(0).random((2, 300, 3)) * shape
    found = register(source, target, voxel_size)
    assert (found.verdict != "good", bool(found.reasons)) == (True, True)
    assert not np.allclose(found.transform, np.eye(4))


@needs_data
@pytest.mark.parametrize("name", SCAN_SETS)
def test_real_scans(name):
    for pair in pairs_of(name)[:3]:
        found = register(pair.source, pair.target)
        assert (found.verdict, pair.is_right(found.transform)) == ("good", True)


def test_movement_is_told_at_the_scans_own_centre(town_pair):
    source, target, truth = town_pair
    far, nudge = translation([5e5, 4e6, 0]), np.eye(4)
    nudge[:2] = [[np.cos(0.001), -np.sin(0.001), 0, 0.5], [np.sin(0.001), np.cos(0.001), 0, 0]]
    found = register(move(source, far @ nudge @ truth), move(target, far))
    assert np.linalg.norm(found.transform[:3, 3]) > 1000
    assert (found.moved_distance, found.moved_deg) == pytest.approx((0.5, 0.0573), abs=0.02)
