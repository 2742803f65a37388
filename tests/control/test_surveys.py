"""Whole surveys on control. Scans, targets and pairs are worked out once, and each test only adjusts."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from benchmarks.control import Site, picked, written
from dualreg_cy import InputError, align, read_cloud
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import lengths, move
from dualreg_cy.survey.control.targets import search
from tests.support import assert_survey, report_of

US_FOOT = 1200 / 3937


@pytest.fixture(scope="module")
def site(target_site):
    return Site(target_site)


@pytest.fixture(scope="module")
def plain(site):
    return site.align(control=site.folder / "control.csv")


@pytest.fixture
def changed(site, tmp_path):
    """Aligns on the site's list, with its coordinates changed."""

    def call(change, header=("Name", "Easting", "Northing", "Height"), **settings):
        rows = site.rows()[1:]
        places = change(np.array([row[1:4] for row in rows], float))
        lines = [[row[0], *place.round(4), *row[4:] * (not header)] for row, place in zip(rows, places, strict=True)]
        return site.align(control=written(tmp_path / "list.csv", [*filter(None, [header]), *lines]), **settings)

    return call


@pytest.fixture
def command(site, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("dualreg_cy.steps.step.ThreadRunner", lambda _: site.runner)

    def call(*options):
        status = main(["align", *map(str, site.paths), "-o", "out", *map(str, options)])
        return status, json.loads(Path("out/report.json").read_text()) if Path("out").exists() else None

    return call


def test_targets_are_found_and_put_the_stations_on_the_grid(site, plain):
    assert [(one.role, one.seen_as) for one in plain.control] == [
        ("control", "sphere"),
        ("control", "checkerboard"),
    ] * 4
    assert plain.accuracy.sphere_diameters == [pytest.approx(0.2, abs=0.002)]
    assert (site.errors(plain).max() < 0.003, site.ratios(plain).max() < 3) == (True, True)
    assert (plain.accuracy.passed, max(plain.sigma.values()) < 0.003) == (None, True)
    assert "no check point" in plain.accuracy.findings[-1]


def test_targets_are_the_same_when_the_scan_is_read_twice_in_chunks(site, monkeypatch):
    rows = np.column_stack([points := read_cloud(site.paths[0]).points, np.zeros(len(points))])
    monkeypatch.setattr(search, "MAX_KEPT_POINTS", 1000)
    found = search.find_targets(lambda: np.array_split(rows, 9), np.zeros(3), True).targets
    truth = json.loads((site.folder / "targets.json").read_text())
    spheres = np.array([place for name, place in truth.items() if name[0] == "S"])
    gaps = np.array([lengths(spheres - move(one.centre, site.truth[site.paths[0].name])) for one in found])
    assert (gaps[:, 0].min() < 0.003, gaps.min(axis=1).max() < 0.01) == (True, True)  # and no post is a sphere


def test_northing_first_gives_the_same_and_says_so(plain, changed):
    found = changed(lambda places: places[:, [1, 0, 2]], header=None)
    np.testing.assert_allclose(list(found.poses.values()), list(plain.poses.values()), atol=1e-6, rtol=0)
    assert "northing first" in found.warnings[-1]
    with pytest.raises(InputError, match="easting and northing exchanged"):
        changed(lambda places: places[:, [1, 0, 2]])


@pytest.mark.parametrize("crs", [None, "+proj=utm +zone=32 +ellps=GRS80 +units=us-ft"])
def test_a_list_in_feet(site, changed, crs):
    found = changed(lambda places: places / US_FOOT, crs=crs)
    for name, pose in found.poses.items():
        assert lengths(pose[:3, 3] * US_FOOT - site.truth[name][:3, 3]) < 0.003
    assert any("foot" in warning for warning in found.warnings) == (crs is None)


@pytest.mark.parametrize("slip", [0.18, 0.02])
def test_a_slipped_height_is_rejected_by_name(site, changed, slip):
    found = changed(lambda places: places + slip * np.outer(np.arange(8) == 2, [0, 0, 1]))
    assert [one.name for one in found.control if one.role != "control"] == ["S2"]
    assert (found.control[2].role, found.control[2].residual[2]) == ("rejected", pytest.approx(-slip, abs=0.005))
    assert (site.errors(found).max() < 0.003, "S2 is rejected" in found.accuracy.findings[0]) == (True, True)


def test_a_check_point_takes_no_part_in_the_fit_and_can_fail_the_survey(changed):
    shift = np.outer(np.arange(8) == 2, [0.025, 0, 0])
    sound, off = (changed(lambda places, by=by: places + by, check=["S2"], tolerance=0.01) for by in (0, shift))
    np.testing.assert_allclose(list(sound.poses.values()), list(off.poses.values()), atol=1e-5, rtol=0)
    assert (sound.accuracy.passed, off.accuracy.passed, off.control[2].role) == (True, False, "check")
    assert off.accuracy.check.rmse_plan == pytest.approx(0.025, abs=0.004)


def test_a_grids_scale_is_reported_and_the_stations_lie_on_that_grid(site, changed):
    middle, scales = site.truth["station_1.laz"][:3, 3], np.array([0.999, 0.999, 1])
    found = changed(lambda places: middle + (places - middle) * scales)
    assert (found.accuracy.scale.factor, found.accuracy.scale.applied) == (pytest.approx(0.999, abs=2e-4), True)
    for name, pose in found.poses.items():
        assert lengths(pose[:3, 3] - middle - (site.truth[name][:3, 3] - middle) * scales) < 0.003


def test_stations_alone_give_a_frame_and_a_line_of_them_leaves_the_roll_unchecked(site, tmp_path):
    found = site.align(control=site.folder / "stations.csv", level=True)
    assert (site.errors(found).max() < 0.03, site.ratios(found).max() < 3) == (True, True)
    places = np.array([[1, 0.2, 0], [4, 0.9, 0], [8, 1.6, 0], [13, 2.6, 0]])
    picks = [["station_1", f"P{n}", *place] for n, place in enumerate(places)]
    control = [
        ["Name", "E", "N", "H"],
        *([name, *move(np.array(at), site.truth["station_1.laz"])] for _, name, *at in picks),
    ]
    found = site.align(control=written(tmp_path / "c.csv", control), picks=written(tmp_path / "p.csv", picks))
    assert "roll about that line is unchecked" in found.accuracy.findings[-1]
    assert site.ratios(found).max() < 3


def test_a_forgotten_antenna_height_is_rejected_and_a_lost_check_point_is_named(site, changed, tmp_path):
    rows = [line.split(",") for line in (site.folder / "stations.csv").read_text().splitlines()]
    rows[2][3] = float(rows[2][3]) + 1.6
    found = site.align(control=written(tmp_path / "stations.csv", rows), level=True)
    assert [one.role for one in found.control] == ["control", "rejected", "control", "control"]
    assert site.errors(found).max() < 0.03
    found = changed(lambda places: places + np.outer(np.arange(8) == 0, [10, 0, 0]), check=["S1"], tolerance=0.01)
    assert (found.accuracy.passed, found.control[0].role) == (False, "not found")
    assert any("check point S1 was not found" in line for line in found.accuracy.findings)


def test_picks_give_a_frame(site, tmp_path):
    assert site.errors(picked(site, tmp_path, 0)).max() < 0.005


def test_picks_tie_a_scan_that_has_no_link(site, tmp_path):
    places = site.truth["station_4.laz"][:3, 3] + [[5, 0, 0], [0, 6, 1], [-4, -3, 2]]
    picks = [
        [scan, f"T{n}", *move(place, np.linalg.inv(site.truth[scan]))]
        for scan in ("station_3.laz", "station_4.laz")
        for n, place in enumerate(places)
    ]
    forbid = [(f"station_{n}", "station_4") for n in (1, 2, 3)]
    assert list(site.align(forbid=forbid).unplaced) == ["station_4.laz"]
    found = site.align(forbid=forbid, picks=written(tmp_path / "picks.csv", picks))
    assert not found.unplaced
    assert_survey(found.poses, {Path(name): pose for name, pose in site.truth.items()})


def test_a_wanted_link_is_used_and_a_forbidden_one_is_not(site):
    found = site.align(forbid=[("station_1", "station_2.laz")], link=[("station_1", "station_3")])
    links = {frozenset((one.source[8], one.target[8])): one for one in report_of(found).links}
    assert frozenset("12") not in links
    assert (links[frozenset("13")].forced, links[frozenset("13")].status) == (True, "used")
    assert_survey(found.poses, {Path(name): pose for name, pose in site.truth.items()})


def test_the_command_delivers_on_the_grid_and_fails_a_tolerance_that_cannot_be_met(site, command):
    options = "--control", site.folder / "control.csv", "--check", "S2", "B4", "--crs", "EPSG:25832", "--tolerance"
    status, report = command(*options, 0.0001)
    assert (status, report["accuracy"]["passed"], report["findings"][0]["kind"]) == (1, False, "tolerance")
    assert "the tolerance is not met" in Path("out/report.html").read_text()
    cloud, first = read_cloud("out/station_1.laz"), report["scans"][0]
    truth = move(read_cloud(site.paths[0]).points, site.truth["station_1.laz"])
    assert (cloud.crs.to_epsg(), np.median(lengths(cloud.points - truth)) < 0.003) == (25832, True)
    assert first["sigma"] ** 2 == pytest.approx(np.trace(first["covariance"]))
    assert report["control"][0]["position"] == pytest.approx([float(cell) for cell in site.rows()[1][1:4]], abs=1e-6)
    status, report = command(*options, 0.01)
    assert (status, report["accuracy"]["passed"], report["accuracy"]["check"]["points"]) == (0, True, 2)


def test_the_advice_gives_the_option_that_leaves_a_corrupt_scan_out(site, command, monkeypatch):
    Path("bad scan.laz").write_bytes(b"LASF")
    monkeypatch.setattr(site, "paths", [*site.paths, Path("bad scan.laz")])
    status, report = command()
    assert (status, report["findings"][0]["option"]) == (1, "--exclude 'bad scan.laz'")
    status, report = command(*shlex.split(report["findings"][0]["option"]))
    assert (status, report["excluded"], len(report["scans"])) == (0, ["bad scan.laz"], 4)


def test_control_that_gives_no_frame_delivers_no_clouds(site, command, capsys):
    places = np.random.default_rng(0).uniform(0, [40, 20, 2], (8, 3)).round(3)
    other = written(Path("other.csv"), [[f"P{n}", *place] for n, place in enumerate(places)])
    assert command("--control", other) == (2, None)
    assert "Is it this site's list?" in capsys.readouterr().err
    assert command("--control", site.folder / "stations.csv", "--check", "station_1", "station_2") == (2, None)
    assert "a frame needs three" in capsys.readouterr().err


def test_control_never_moves_a_reference(site, command, capsys):
    assert command("--control", site.folder / "control.csv", "--reference", "station_1.laz") == (2, None)
    assert "from where it is held" in capsys.readouterr().err


def test_a_name_that_matches_nothing_lists_the_names(site, tmp_path):
    control = site.folder / "control.csv"
    for options, names in [
        ({"check": "S9"}, "S1, B1"),
        ({"picks": written(tmp_path / "a.csv", [["station_9", "S1", 1.5, 2.5, 3.5]])}, "station_1.laz, station_2"),
        ({"picks": written(tmp_path / "b.csv", [["station_1", "S9", 1.5, 2.5, 3.5]])}, "S1, B1"),
        ({"forbid": [("station_1", "station_9")]}, "station_1.laz, station_2"),
        ({"exclude": "station_9"}, "station_1.laz, station_2"),
    ]:
        with pytest.raises(InputError, match=f"9'; the names are: {names}"):
            align(site.paths, control=control, **options)
