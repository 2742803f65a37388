"""The simulated buildings are fair surveys, and their files hold what was asked for."""

from functools import cache, partial
from itertools import pairwise

import laspy
import numpy as np
import pytest
from scipy.spatial import KDTree

from dualreg_cy import read_cloud
from dualreg_cy.core.geometry import move
from dualreg_cy.simulation.culling import Bounds, CullingScanner
from dualreg_cy.simulation.scanner import Scanner, Scene, station
from synthetic.buildings import KINDS, corridor, stairwell, tunnel, write_building

MAKERS = KINDS | {f"corridor-{furniture}": partial(corridor, furniture=furniture) for furniture in ("own", "bare")}
COARSE = CullingScanner(rays=20_000, range_noise=0.002)
every_kind = pytest.mark.parametrize("kind", MAKERS)


@cache
def small(kind):
    return MAKERS[kind](0, "small")


def steps_m(truth):
    return np.linalg.norm(np.diff([pose[:3, 3] for pose in truth.values()], axis=0), axis=1)


@every_kind
def test_consecutive_files_overlap_at_their_true_poses(kind, tmp_path):
    truth = write_building(small(kind), tmp_path, scanner=COARSE)
    assert 4 <= len(truth) <= 6
    for one, other in pairwise(move(laspy.read(path).xyz, pose) for path, pose in truth.items()):
        gaps_m = (KDTree(a).query(b[::7], distance_upper_bound=0.2)[0] for a, b in ((one, other), (other, one)))
        shares = [np.isfinite(gap_m).mean() for gap_m in gaps_m]
        assert max(shares) > 0.15


@every_kind
def test_no_station_is_in_a_solid_whenever_it_is_scanned(kind):
    building = MAKERS[kind](1, "default")
    assert 10 <= len(building.stations) <= 16
    for number, pose in enumerate(building.stations):
        for scans_before in (0, len(building.stations) - 1):
            assert Bounds(building.scene(number, scans_before)).distances(pose[:3, 3]).min() > 0.25


@every_kind
def test_clutter_moves_in_view(kind):
    building = small(kind)

    def points(scene, pose):
        opaque = Scene([solid for solid in scene.solids if not solid.porosity])  # foliage differs by chance
        return CullingScanner(rays=4000, range_noise=0).scan(opaque, pose)

    def differ(first, second, pose):
        return not np.array_equal(points(first, pose), points(second, pose))

    stations, last = list(enumerate(building.stations)), len(building.stations) - 1
    assert any(differ(building.scene(n, 0), building.scene(n, last), pose) for n, pose in stations), "things"
    assert any(differ(building.scene(n, 0), building.scene(n - 1, 0), pose) for n, pose in stations), "people"


@pytest.mark.parametrize(("rays", "tilt_deg"), [(8000, 25), (6500, 0.01)])  # the second grid passes the zenith
def test_culling_loses_no_point(rays, tilt_deg):
    building = small("corridor")
    scene, pose = building.scene(2, 2), station(building.stations[2][:3, 3], 77, tilt_deg)
    np.testing.assert_allclose(CullingScanner(rays).scan(scene, pose), Scanner(rays).scan(scene, pose), atol=1e-9)


@pytest.mark.parametrize(("order", "far_steps"), [("route", 0), ("jumps", 3)])
def test_times_and_names_follow_the_capture(order, far_steps, tmp_path):
    truth = write_building(tunnel(), tmp_path, order, scanner=CullingScanner(500))
    assert [path.name for path in truth] == [f"s{number:02}.laz" for number in range(12)]
    assert (np.diff(np.concatenate([laspy.read(path).gps_time for path in truth])) > 0).all()
    assert (steps_m(truth) > 12).sum() == far_steps


@pytest.mark.parametrize(("options", "by_name"), [({"times": False}, True), ({"order": "shuffled"}, False)])
def test_files_without_times(options, by_name, tmp_path):
    building = small("stairwell")
    truth = write_building(building, tmp_path, scanner=CullingScanner(500), **options)
    assert (list(truth) == sorted(tmp_path.iterdir())) == by_name
    np.testing.assert_array_equal(list(truth.values()), building.stations)
    assert all("gps_time" not in laspy.read(path).point_format.dimension_names for path in truth)


def test_a_seed_fixes_the_building():
    np.testing.assert_array_equal(stairwell(0, "small").stations, small("stairwell").stations)
    assert not np.allclose(stairwell(1, "small").stations, small("stairwell").stations)


def test_uneven_surfaces_are_smooth_and_the_same_for_every_scan(tmp_path):
    flat, rough = (write_building(small("hall"), tmp_path / f"{m}", scanner=COARSE, uneven_m=m) for m in (0, 0.002))
    places, bent = (np.concatenate([move(laspy.read(p).xyz, pose) for p, pose in one.items()]) for one in (flat, rough))
    shifts_m = bent - places
    assert shifts_m.std() == pytest.approx(0.002, rel=0.2)
    half = len(places) // 2
    gaps_m, others = KDTree(places[half:]).query(places[:half], distance_upper_bound=0.05)
    is_near = np.isfinite(gaps_m)
    assert is_near.sum() > 100
    assert (shifts_m[:half][is_near] - shifts_m[half:][others[is_near]]).std() < 0.0002


@pytest.mark.parametrize("arrival", ["tracked", "moved"])
def test_rough_poses_are_near_the_truth_that_is_returned(arrival, tmp_path):
    bare = write_building(small("hall"), tmp_path / "bare", scanner=COARSE)
    truth = write_building(small("hall"), tmp_path / arrival, scanner=COARSE, arrival=arrival)
    for (path, pose), (own, own_pose) in zip(truth.items(), bare.items(), strict=True):
        cloud = read_cloud(path)
        np.testing.assert_allclose(move(cloud.points, pose), move(laspy.read(own).xyz, own_pose), rtol=0, atol=3e-4)
        assert (cloud.sensor is None) == (arrival == "moved")
    first, *later = truth.values()
    stations = [pose[:3, 3] for pose in bare.values()][1:]
    drifts_m = [
        np.linalg.norm(move(at, first @ np.linalg.inv(pose)) - at) for at, pose in zip(stations, later, strict=True)
    ]
    assert 0.005 < min(drifts_m) < max(drifts_m) < 1
