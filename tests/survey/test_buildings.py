"""Buildings that repeat themselves: a scan is placed rightly, or not at all."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.arrivals import rough_poses
from benchmarks.buildings import GARAGE, SIMULATED_LIMITS, UNEVEN_M, without_order, wrongly_placed
from benchmarks.control import written
from benchmarks.datasets import true_poses
from dualreg_cy import align, read_cloud, register
from dualreg_cy.core.geometry import move, translation
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.io.scans import find_scans
from dualreg_cy.simulation.scanner import Scene, station
from dualreg_cy.steps.step import ThreadRunner
from dualreg_cy.survey.driver import align_scans
from prefect_dualreg.job.last_run import LastRun
from synthetic.buildings import KINDS, SURVEY_SCANNER, Building, write_building
from synthetic.buildings.parts import block, crate, put, wall
from tests.support import needs_data, report_of

SCANNER = replace(SURVEY_SCANNER, rays=60_000)


def scans_of(survey):
    return {scan.name: scan for scan in report_of(survey).scans}


def assert_all_placed(found, truth):
    assert (found.unplaced, wrongly_placed(found.poses, truth, SIMULATED_LIMITS)) == ({}, [])


def uneven_building(kind, folder, **how):
    return write_building(KINDS[kind](11, "small"), folder, scanner=SCANNER, uneven_m=UNEVEN_M, **how)


@pytest.mark.parametrize(("number", "kind"), list(enumerate(KINDS)))
def test_no_scan_of_a_flat_building_is_in_the_wrong_place(number, kind, tmp_path):
    order = ("route", "jumps", "shuffled")[number % 3]
    truth = write_building(KINDS[kind](11, "small"), tmp_path, order, scanner=SCANNER)
    found = align(tmp_path, level=number >= 3)
    assert wrongly_placed(found.poses, truth, SIMULATED_LIMITS) == []
    if kind in ("warehouse", "hall"):
        assert len(found.poses) >= 0.75 * len(truth)


@pytest.mark.parametrize("kind", KINDS)
def test_uneven_surfaces_tell_like_places_apart(kind, tmp_path):
    truth = uneven_building(kind, tmp_path)
    found = align(tmp_path)
    assert wrongly_placed(found.poses, truth, SIMULATED_LIMITS) == []
    assert len(found.unplaced) <= (kind == "terrace")  # its first scan shares little with the others


@pytest.mark.parametrize(("kind", "arrival"), [("tunnel", "tracked"), ("stairwell", "tracked"), ("corridor", "moved")])
def test_rough_poses_in_the_files_place_every_scan(kind, arrival, tmp_path):
    truth = uneven_building(kind, tmp_path, arrival=arrival, times=False)
    assert_all_placed(align(tmp_path), truth)


def test_like_landings_are_not_folded_into_one(tmp_path):
    building = KINDS["stairwell"](3, "default")
    truth = write_building(replace(building, passers_by=[Scene()] * 13), tmp_path, scanner=SCANNER)
    found = align(list(truth)[2:9])
    assert wrongly_placed(found.poses, truth, SIMULATED_LIMITS) == []
    assert any("--picks" in reason or "places about equally well" in reason for reason in found.unplaced.values())


def two_like_rooms(route):
    """A cluttered corridor, and two bare rooms off it that are 12 m apart."""
    rng, scene = np.random.default_rng(0), Scene()
    scene.box((9, 2, 1.4), (24, 7, 2.8))
    wall(scene, (-3, 21), (1, 1.15), (0, 2.8), [((x - 0.7, x + 0.7), (0, 2.1)) for x in (3, 15)])
    for x in (3, 15):
        for side in (-1.5, 3):
            block(scene, (x + side, x + side + 0.15), (1.15, 5.5), (0, 2.8))
    for x in (-2, 0, 6.5, 8, 10.5, 12, 18, 20):
        put(scene, crate(*rng.uniform(0.4, 0.8, 2), rng.uniform(0.8, 2)), (x, rng.choice([-1.1, 0.6]), 0))
    stations = [station((x, y, rng.uniform(1.4, 1.7)), rng.uniform(0, 360)) for x, y in route]
    return Building(scene, stations, [], [Scene()] * len(route))


CORRIDOR = [(15, 0.9), (13, -0.3), (10.5, 0), (8, -0.2), (5.5, 0), (3, 0.9)]
FIRST_ROOM = (4.9, 3.2)


@pytest.fixture(scope="module")
def room_last(tmp_path_factory):
    return write_building(two_like_rooms([*CORRIDOR, FIRST_ROOM]), tmp_path_factory.mktemp("rooms"), scanner=SCANNER)


def test_without_an_order_a_bare_room_is_left_out_and_its_places_are_named(room_last, tmp_path):
    truth = without_order(room_last, 0, tmp_path)
    found, room = align(tmp_path), list(truth)[-1]
    assert list(found.unplaced) == [room.name]
    assert "fits 2 places about equally well" in found.unplaced[room.name]
    site_from_survey = truth[tmp_path / found.reference]
    places = [(site_from_survey @ [*place.station, 1])[0] for place in scans_of(found)[room.name].places]
    assert sorted(places) == pytest.approx([4.9, 16.9], abs=0.05)


@pytest.mark.parametrize(("second_room", "uneven_m"), [((16.8, 3.3), 0), ((16.2, 4.2), UNEVEN_M)])
def test_a_room_that_the_corridor_hardly_sees_is_not_folded_into_its_twin(second_room, uneven_m, tmp_path):
    building = two_like_rooms([*CORRIDOR[1:], FIRST_ROOM, second_room])
    truth = without_order(
        write_building(building, tmp_path, scanner=SCANNER, uneven_m=uneven_m), 0, tmp_path / "shuffled"
    )
    found = align(list(truth))
    assert wrongly_placed(found.poses, truth, SIMULATED_LIMITS) == []
    assert {path.name for path in list(truth)[:5]} <= found.poses.keys()


def test_times_pick_the_room_and_it_stays_unchecked_on_the_second_night(room_last):
    scans, settings, state = find_scans(list(room_last)), SurveyOptions(), None
    for _ in range(2):
        last = LastRun(state, settings, [])
        found = align_scans(scans, settings, ThreadRunner(2), last)
        assert (found.unplaced, wrongly_placed(found.poses, room_last, SIMULATED_LIMITS)) == ({}, [])
        assert [(name, scan.checked) for name, scan in scans_of(found).items() if scan.by_order] == [("s06.laz", False)]
        state = last.next_state(found, {})


def test_names_are_an_order_only_if_the_user_says_so(room_last, tmp_path):
    untimed = without_order(room_last, 0, tmp_path / "untimed")
    truth = {path.rename(tmp_path / f"scan_{5 + n}.laz"): pose for n, (path, pose) in enumerate(untimed.items())}
    assert list(align(list(truth)).unplaced) == ["scan_11.laz"]
    found = align(list(truth), in_order=True)
    assert (found.unplaced, wrongly_placed(found.poses, truth, SIMULATED_LIMITS)) == ({}, [])


def test_a_scan_that_only_a_wanted_link_places_stays_unchecked_on_the_second_night(room_last, tmp_path):
    truth = without_order(room_last, 0, tmp_path)
    door, room = (path.name for path in list(truth)[-2:])
    scans, settings, state = find_scans(list(truth)), SurveyOptions(link=((room, door),)), None
    for _ in range(2):
        last = LastRun(state, settings, [], hold_delivered=True)
        found = align_scans(scans, settings, ThreadRunner(2), last)
        assert (found.unplaced, wrongly_placed(found.poses, truth, SIMULATED_LIMITS)) == ({}, [])
        report = report_of(found)
        assert [(scan.name, scan.checked) for scan in report.scans if scan.by_link] == [(room, False)]
        assert any(f"{room} is placed only because of --link" in text for text in report.advice)
        state = last.next_state(found, {})


@pytest.mark.parametrize("means", ["picks", "control"])
def test_one_pick_or_its_station_chooses_the_room(means, room_last, tmp_path):
    truth = without_order(room_last, 0, tmp_path / "scans")
    if means == "picks":
        corner = np.array([2.3, 1.15, 0])
        rows = [[path.name, "door", *move(corner, np.linalg.inv(truth[path]))] for path in list(truth)[-2:]]
        rows.insert(0, ["Scan", "Name", "X", "Y", "Z"])
    else:
        rows = [["Name", "Easting", "Northing", "Height"], *([path.stem, *truth[path][:3, 3]] for path in truth)]
    found = align(list(truth), **{means: written(tmp_path / "list.csv", rows)})
    assert (found.unplaced, wrongly_placed(found.poses, truth, SIMULATED_LIMITS)) == ({}, [])
    assert scans_of(found)[list(truth)[-1].name].links > 0


def test_rough_poses_that_the_user_gives_choose_the_room(room_last, tmp_path):
    truth = without_order(room_last, 0, tmp_path / "scans")
    found = align(list(truth), poses=rough_poses(truth, 0, tmp_path / "poses.csv"))
    assert_all_placed(found, truth)


def test_a_rough_pose_in_the_wrong_room_is_overruled_by_its_walls(tmp_path):
    building = two_like_rooms([*CORRIDOR, FIRST_ROOM])
    truth = write_building(building, tmp_path, times=False, scanner=SCANNER, uneven_m=UNEVEN_M)
    mistaken = truth | {tmp_path / "s06.laz": translation([12, 0, 0]) @ truth[tmp_path / "s06.laz"]}
    assert_all_placed(align(list(truth), poses=rough_poses(mistaken, 0, tmp_path / "poses.csv")), truth)


def test_a_group_chooses_the_room(room_last, tmp_path):
    truth = without_order(room_last, 0, tmp_path)
    assert_all_placed(align(tmp_path, group=[[path.name for path in list(truth)[-2:]]]), truth)


def test_a_limit_on_the_move_chooses_the_room(room_last, tmp_path):
    for number, (path, pose) in enumerate(room_last.items()):
        rough = translation([0.3 * (-1) ** number, 0.2, 0]) @ pose
        points = move(read_cloud(path).points, rough)
        header = (
            f"VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH {len(points)}\nHEIGHT 1\n"
            f"VIEWPOINT {' '.join(map(str, rough[:3, 3]))} 1 0 0 0\nPOINTS {len(points)}\nDATA binary\n"
        )
        (tmp_path / f"{path.stem}.pcd").write_bytes(header.encode() + points.astype("<f4").tobytes())
    found = align(tmp_path, max_move=2, reference="s00.pcd")
    assert not found.unplaced
    np.testing.assert_allclose(found.poses["s06.pcd"], np.eye(4), atol=0.02)
    pair = [tmp_path / "s00.pcd", tmp_path / "s01.pcd"]
    assert "within --max-move" in align(pair, max_move=0.1, reference="s00.pcd").unplaced["s01.pcd"]


def test_a_jump_leaves_the_room_undecided(tmp_path):
    route = [*CORRIDOR[:2], *CORRIDOR[:1:-1], FIRST_ROOM]  # from midway between the rooms
    write_building(two_like_rooms(route), tmp_path, scanner=SCANNER)
    assert list(align(tmp_path).unplaced) == ["s06.laz"]


def test_a_scan_of_another_room_is_not_good(tmp_path):
    building = two_like_rooms([FIRST_ROOM, (16.2, 2.5)])
    for x, y in ((2.2, 4.6), (17.3, 4.8), (14.2, 3), (5.4, 1.8)):
        put(building.fixed, crate(0.8, 0.6, 1.2), (x, y, 0))
    found = register(*write_building(building, tmp_path, scanner=SCANNER))
    assert found.verdict != "good"
    assert "saw empty space" in found.reasons[0]


def test_a_copy_checks_nothing(survey, tmp_path):
    first, second = list(survey)[:2]
    found = scans_of(align([first, second, shutil.copy(second, tmp_path / "copy.laz")]))
    assert [scan.checked for scan in found.values()] == [False] * 3


@needs_data
def test_the_middle_of_a_real_car_park():
    truth = dict(list(true_poses(GARAGE).items())[3:8])
    found = align(list(truth))
    assert (found.unplaced, wrongly_placed(found.poses, truth, (0.1, 0.02))) == ({}, [])
