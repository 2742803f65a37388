"""Other sensors, changed ground, a small scan on a map, a limit on the move, and unknown scale."""

import json

import laspy
import numpy as np
import pytest

from benchmarks import terrain
from benchmarks.terrain import displacement, errors
from dualreg_cy import Cloud, InputError, align, export, read_cloud, register
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import lengths, move, translation
from dualreg_cy.features.stages import choose_pair_scales, downsample, normals
from dualreg_cy.simulation.scanner import Scanner, Scene, station
from synthetic.landscapes import Landscape
from tests.support import loaded as load

LAND = Landscape.random(21, 200)


def assert_right(pair, motion, source, metres=0.25):
    degrees, distance = errors(pair.transform, motion, source)
    assert (pair.verdict, pair.reasons) == ("good", [])
    assert degrees < 0.5
    assert distance < metres


def write_las(path, points, classes=None):
    header = laspy.LasHeader(point_format=0)
    header.scales, header.offsets = np.full(3, 0.001), points.mean(axis=0).round()
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = points.T
    if classes is not None:
        cloud.classification = classes
    cloud.write(path)
    return path


@pytest.fixture(scope="module")
def flight():
    return LAND.lidar(200, 2, 0)[0]


@pytest.fixture(scope="module")
def model():
    return LAND.surface_model(120, 0.5, 1, (20, 10))


@pytest.mark.parametrize("case", [terrain.growth, terrain.surface_model, terrain.tripod_on_map])
def test_plants_and_other_sensors_do_not_pull_the_pose(case):
    source, target = case(10)
    motion = displacement(10, source)
    assert_right(register(move(source, motion), target), motion, source)


@pytest.mark.parametrize("is_source", [True, False])
def test_its_points_sharpen_the_heading_of_a_sparse_scan_of_a_wood(is_source, monkeypatch):
    def heading_errors():
        found = []
        for seed in range(4):
            land = Landscape.random(seed, 160, trees_per_ha=100)
            clouds = land.lidar(70, 0.2, seed + 1)[0], land.lidar(160, 0.2, seed)[0]
            source, target = clouds if is_source else clouds[::-1]
            found.append(errors(register(source, target).transform, np.eye(4), source)[0])
        return np.mean(found)

    sharpened = heading_errors()
    monkeypatch.setattr("dualreg_cy.pairwise.terrain.sparse_fit.MAX_CELLS", 0)
    assert sharpened < 0.8 * heading_errors()


def test_a_pit_is_good_and_is_shown_where_it_is(flight):
    source = LAND.dug((15, -10), 40, 6).lidar(200, 3, 1)[0]
    motion = displacement(0, source)
    pair = register(move(source, motion), flight)
    assert_right(pair, motion, source, 0.1)
    assert pair.changed_share == pytest.approx(np.pi * 40**2 / 200**2, abs=0.04)
    assert (lengths(pair.changed_points[:, :2] - [15, -10]) < 42).mean() > 0.8


@pytest.mark.parametrize(("east_of", "verdict"), [(50, "good"), (0, "doubtful")])
def test_a_slope_that_has_slid_does_not_drag_a_good_pose(east_of, verdict):
    land = Landscape.random(25, 200, slope=0.25, houses_per_ha=0, trees_per_ha=0)
    source = land.lidar(200, 3, 1)[0]
    source[source[:, 0] > east_of] += [0, 1.5, -0.2]
    pair = register(source, land.lidar(200, 3, 0)[0])
    assert pair.verdict == verdict
    assert "has slid" in pair.reasons[-1] if pair.reasons else errors(pair.transform, np.eye(4), source)[1] < 0.06


def test_a_cone_can_turn_although_its_move_is_limited():
    rng = np.random.default_rng(0)
    places = rng.uniform(-45, 45, (2, 40_000, 2)) + np.array([[[8, 0]], [[0, 0]]])
    heights = np.maximum(18 - 0.6 * np.linalg.norm(places, axis=2), 0) + rng.normal(0, 0.03, places.shape[:2])
    assert register(*np.dstack([places, heights]), max_move=0.8).verdict != "good"


def test_walls_hold_georeferenced_scans_of_a_flat_yard():
    rng, scene, clouds = np.random.default_rng(1), Scene(), []
    scene.box((0, 0, -1), (200, 200, 2))
    for number, place in enumerate(rng.uniform(-25, 35, (12, 2))):
        scene.box((*place, 1.3), (6, 2.4, 2.6), 90 * number)
    for east in (14, 0):
        pose = station((east, 1, 1.7), 0)
        points = move(Scanner(1_500_000, max_range=35).scan(scene, pose, east), pose)
        clouds.append(points[np.unique(np.floor(points / 0.2) @ [1, 1e3, 1e6], return_index=True)[1]] + [5e5, 5e6, 0])
    motion = translation([0.5, 0.3, 0.1])
    assert_right(register(move(clouds[0], motion), clouds[1]), motion, clouds[0], 0.01)


def test_classes_keep_a_crop_from_lifting_the_pose(tmp_path):
    sown = LAND.sown((0, 0), 105, 0.6)  # over most of the ground
    paths = [write_las(tmp_path / f"{seed}.las", *land.lidar(200, 2, seed)) for seed, land in enumerate((sown, LAND))]
    pair = register(*paths)
    assert pair.verdict == "good"
    assert abs(pair.transform[2, 3]) < 0.05


def test_a_small_scan_is_found_on_a_map():
    land = Landscape.random(22, 600)
    source = land.grown(0.5).surface_model(50, 0.25, 1, (170, -210))
    motion = displacement(1, source)
    assert_right(register(move(source, motion), land.lidar(600, 2, 0)[0]), motion, source)


@pytest.mark.parametrize("scale", [False, True])
def test_another_site_is_not_good(scale, flight):
    assert register(Landscape.random(23, 200).lidar(80, 2, 1)[0], flight, scale=scale).verdict != "good"


@pytest.mark.parametrize("has_ceiling", [False, True])
def test_an_evenly_thinned_scan_from_a_tripod_is_not_taken_for_terrain(has_ceiling):
    rng, scene = np.random.default_rng(0), Scene()
    scene.box((0, 0, 1.2 if has_ceiling else 50), (40, 36, 2.4 if has_ceiling else 100))
    for x in np.arange(-18, 20, 3) if has_ceiling else ():
        scene.box((x, 0, 2.3), (0.4, 36, rng.uniform(0.2, 0.7)))
    points = Scanner(600_000).scan(scene, station((1, 2, 1.5), 0), 0)
    points = points[points[:, 2] < 1]
    points = points[np.unique(np.floor(points / 0.3), axis=0, return_index=True)[1]]
    loaded = load(Cloud(points + [500, 0, 0] * np.array(has_ceiling)))
    thinned = downsample(loaded, choose_pair_scales(loaded.facts, loaded.facts, None))
    assert not normals(thinned, 2).scan.is_overhead


def test_flat_fields_are_not_good():
    land = Landscape.random(24, 200, slope=0, houses_per_ha=0, trees_per_ha=0)
    assert register(land.lidar(100, 2, 1)[0], land.lidar(200, 2, 0)[0]).verdict != "good"


def test_a_limit_holds_the_pose_inside_it(model, flight):
    near, far = translation([3, -2, 1]), translation([40, 0, 0])
    assert_right(register(move(model, near), flight, max_move=10), near, model)
    pair = register(move(model, far), flight, max_move=10)
    assert (pair.verdict, pair.moved_distance <= 10) == ("failed", True)
    assert "--max-move" in pair.reasons[0]
    assert_right(register(move(model, far), flight, max_move=10, initial=translation([-35, 0, 0])), far, model)


@pytest.mark.parametrize("limit", [0, -1, np.nan])
def test_a_limit_must_be_a_length(limit, model):
    with pytest.raises(InputError, match="max_move"):
        register(model, model, max_move=limit)


def test_a_source_that_is_one_per_cent_too_large_is_not_good(model, flight):
    pair = register(model * 1.01, flight)
    assert pair.verdict == "doubtful"
    assert "--scale" in pair.reasons[0]


def test_a_scale_is_solved_reported_and_applied(model, flight, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_las("model.las", move(model, displacement(2, model, 0.3)))
    write_las("flight.las", flight)
    assert (
        main(
            [
                "register",
                "model.las",
                "flight.las",
                "--scale",
                "--crs",
                "EPSG:27700",
                "-o",
                "out.las",
                "--html",
                "pair.html",
            ]
        )
        == 0
    )
    assert json.loads((tmp_path / "out.json").read_text())["scale"] == pytest.approx(1 / 0.3, rel=0.002)
    assert lengths(read_cloud("out.las").points - model).max() < 0.3
    assert main(["transform", "model.las", "again.las", "--matrix", "out.json"]) == 0
    assert read_cloud("again.las").crs.to_epsg() == 27700
    np.testing.assert_allclose(read_cloud("again.las").points, read_cloud("out.las").points, atol=1e-6)


def test_the_scale_of_a_scan_from_the_ground(survey, tmp_path):
    (first, first_pose), (second, second_pose) = list(survey.items())[:2]
    points = read_cloud(second).points
    truth = move(points, np.linalg.inv(first_pose) @ second_pose)
    assert register(points * 1.02, first).verdict != "good"
    pair = register(points * 0.4, first, scale=True)
    assert (pair.verdict, pair.scale) == ("good", pytest.approx(2.5, rel=0.001))
    assert np.median(lengths(move(points * 0.4, pair.transform) - truth)) < 0.01


def test_normals_stay_of_unit_length_under_a_scale(tmp_path):
    (path := tmp_path / "in.csv").write_text("X,Y,Z,NX,NY,NZ\n" + "1,2,3,0,0.6,0.8\n" * 3)
    export(path, tmp_path / "out.ply", np.diag([4.0, 4, 4, 1]))
    cloud = read_cloud(tmp_path / "out.ply")
    np.testing.assert_allclose([cloud.points[0], cloud.normals[0]], [[4, 8, 12], [0, 0.6, 0.8]], atol=1e-6)


def test_three_epochs_are_one_survey(tmp_path):
    lands = [LAND, LAND.grown(1), LAND.grown(2).dug((15, -10), 30, 4)]
    shifts = np.array([[0, 0, 0], [2, -1, 0.5], [-1.5, 3, -1]])
    for year, (land, shift) in enumerate(zip(lands, shifts, strict=True)):
        write_las(tmp_path / f"{year}.las", land.lidar(200, 2, year)[0] + shift)
    found = align(tmp_path, reference="0.las", max_move=10)
    np.testing.assert_allclose([found.poses[f"{year}.las"][:3, 3] for year in range(3)], -shifts, atol=0.15)


def rounded_model(corner, relief_m, step_m, lift_m=0.0):
    x, y = np.mgrid[:400:2, :400:2].reshape(2, -1) + np.reshape(corner, (2, 1))
    rng = np.random.default_rng(3)
    waves = [np.sin(x * a + y * b + phase) for a, b, phase in rng.normal(size=(40, 3)) * [0.08, 0.08, 3]]
    return np.column_stack([x, y, np.rint((relief_m * np.mean(waves, axis=0) + lift_m) / step_m) * step_m])


@pytest.mark.parametrize(("relief_m", "step_m"), [(6, 1), (0.6, 0.1)])
def test_gentle_ground_with_coarsely_rounded_heights_is_doubted(relief_m, step_m):
    pair = register(rounded_model((101, 81), relief_m, step_m, 0.3 * step_m), rounded_model((0, 0), relief_m, step_m))
    assert pair.verdict == "doubtful"
    assert any("rounded so coarsely" in reason for reason in pair.reasons)


@pytest.mark.parametrize(("relief_m", "step_m"), [(10, 0.01), (150, 1)])
def test_rounding_is_harmless_where_the_slope_crosses_a_step_in_each_cell(relief_m, step_m):
    source = rounded_model((101, 81), relief_m, step_m, 0.3)
    assert_right(register(source, rounded_model((0, 0), relief_m, step_m)), translation([0, 0, 0.3]), source)


@pytest.mark.filterwarnings("error")
def test_a_flat_grid_fails_without_a_stray_warning():
    flat = rounded_model((0, 0), 0, 1)[::3]
    assert register(flat, flat).verdict == "failed"
