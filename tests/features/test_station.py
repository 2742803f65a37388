"""The station that a file suggests is tested, and recovered from the points if it is false."""

from functools import cache

import numpy as np
import pytest

from benchmarks.simulated import simulated_pair
from dualreg_cy import Cloud
from dualreg_cy.core.geometry import move, singles, translation
from dualreg_cy.features import stages
from dualreg_cy.features.downsample import downsample
from dualreg_cy.simulation.scanner import Scanner, Scene, station
from synthetic.scenes import street
from tests.support import loaded, motion

STATION = np.array([4.3, 3.1, 1.55])
MAP = np.array([400_000.0, 5_600_000.0, 90.0])


@cache
def room(pillars=True, scanner=Scanner(rays=200_000, range_noise=0.002)):  # noqa: B008
    """A scan from STATION, in the room's frame, whose origin is a corner of the floor."""
    scene, pose = Scene(), station(STATION, 25)
    scene.box((7, 5, 1.5), (14, 10, 3))
    for x, y in [(2, 1.5), (2.5, 5.5), (6.5, 1.2), (7, 4.5), (5, 7), (10, 3), (10.5, 7)] if pillars else ():
        scene.box((x, y, 1.5), (0.6, 0.6, 3))
        scene.box((x, y, 2.75), (0.5, 10, 0.5))
        scene.box((x + 0.8, y, 0.4), (1, 1, 0.8))
    return move(scanner.scan(scene, pose), pose)


def thinned(points):
    return downsample(points, 0.06, np.zeros(3)).astype(float)


def view_and_station(points, sensor=None):
    cloud = loaded(Cloud(points, sensor=sensor))
    staged = stages.normals(stages.downsample(cloud, stages.choose_survey_scales([cloud.facts], None)), 1)
    return staged.scan.view, move(staged.scan.view.position, staged.facts.frame.file_from_working)


@pytest.mark.parametrize("prepare", [np.array, thinned])
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_true_station_is_kept_exactly(prepare, is_stated):
    truth = MAP + STATION if is_stated else np.zeros(3)
    view, found = view_and_station(prepare(room()) - STATION + truth, truth if is_stated else None)
    assert (view.is_evident, view.is_recovered) == (True, False)
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("shift", "sensor"),
    [(MAP, None), (MAP, MAP - [3, 3, 0]), (-STATION - [1.5, 1, 0], None), (-STATION + [0, 0, 1], [0, 0, 0])],
    ids=["on a map", "stated outside", "origin in the room", "stated too low"],
)
def test_a_station_is_recovered_from_the_density_in_a_bare_room(shift, sensor):
    view, found = view_and_station(room(pillars=False) + shift, sensor)
    assert (view.is_evident, view.is_recovered) == (True, True)
    assert np.linalg.norm(found - shift - STATION) < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_thinned_and_turned_scan_gives_its_station_by_its_shadows(seed):
    pose = motion(seed, 1000)
    view, found = view_and_station(move(thinned(room()), pose))
    assert (view.is_evident, view.is_recovered) == (True, True)
    assert np.linalg.norm(found - move(STATION, pose)) < 0.06


def test_a_thinned_bare_room_does_not_tell_its_station():
    assert not view_and_station(thinned(room(pillars=False)) + MAP, MAP - [3, 3, 0])[0].is_evident


def test_a_merge_of_two_scans_has_no_station():
    both = np.r_[room(), room() * [-1, -1, 1] + [14, 10, 0]]
    assert not view_and_station(both + MAP)[0].is_evident


def test_an_origin_far_behind_a_depth_camera_s_view_is_no_station():
    points = thinned(room(scanner=Scanner(rays=60_000, elevation_deg=(-25, 25), azimuth_deg=60))) - STATION
    assert view_and_station(points)[0].is_evident
    assert not view_and_station(points - [40, 18, 0])[0].is_evident


def test_a_station_on_open_ground_is_above_it():
    scene, poses = street(20)
    for seed, pose in enumerate(poses):
        view, found = view_and_station(move(Scanner(200_000, max_range=100).scan(scene, pose, seed), pose) + MAP)
        assert view.is_recovered
        assert np.linalg.norm(found - MAP - pose[:3, 3]) < 0.1


def test_a_small_object_is_seen_from_its_distant_origin():
    view, found = view_and_station(simulated_pair("object", 20)[0])
    assert view.is_evident
    np.testing.assert_allclose(found, 0, atol=1e-6)


def dusty(points):
    rng = np.random.default_rng(3)
    return points * np.where(rng.random(len(points)) < 0.03, rng.uniform(0.1, 0.9, len(points)), 1)[:, None]


def test_dust_does_not_spoil_the_station():
    points = dusty(room() - STATION)
    view, found = view_and_station(points + MAP)
    assert view.is_evident
    assert np.linalg.norm(found - MAP) < 0.03
    view, found = view_and_station(move(points, motion(0, 0)))  # no longer upright, so only visibility can tell
    assert (view.is_evident, view.is_recovered) == (True, False)


def test_dust_is_no_probe_and_leaves_the_free_space_behind_it():
    clean, misty = (view_and_station(points)[0] for points in (room() - STATION, dusty(room() - STATION)))
    clean_from_misty = translation(clean.position - misty.position)
    assert clean.sees_through(misty.probes, clean_from_misty, 0.1).mean() < 0.005
    in_the_air = singles(misty.position + 0.8 * (clean.probes - clean.position))
    expected = clean.sees_through(in_the_air, clean_from_misty, 0.1)
    assert misty.sees_through(in_the_air, np.eye(4), 0.1)[expected].mean() > 0.9


@pytest.mark.parametrize(("size", "is_kept"), [((0.3, 0.45, 1.7), False), ((0.3, 8, 3), True)], ids=["carrier", "wall"])
def test_a_carrier_is_dropped_and_a_wall_as_near_is_kept(size, is_kept):
    scene = Scene()
    scene.box((2, 0, 0.2), (30, 2.4, 3))
    scene.box((-0.55, 0, -0.3), size)
    points = Scanner(40_000, elevation_deg=(-15, 15)).scan(scene, np.eye(4))
    view, _ = view_and_station(points)
    assert view.is_evident
    assert np.linalg.norm(view.probes - view.position, axis=1).min() == pytest.approx(0.4 if is_kept else 1.2, abs=0.03)
