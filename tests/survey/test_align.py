import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.datasets import pairs_of
from dualreg_cy import Cloud, InputError, align, export, read_cloud
from dualreg_cy.core.geometry import move, translation
from dualreg_cy.features import stages
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.survey.linking.links import PairJob
from synthetic.scenes import office
from synthetic.surveys import write_survey
from tests.support import assert_pose, assert_survey, motion, needs_data, report_of


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return write_survey(tmp_path_factory.mktemp("large"), stations=16, rays=40_000, seed=1)


@pytest.fixture(scope="module")
def strangers(tmp_path_factory):
    (scene, poses), folder = office(), tmp_path_factory.mktemp("strangers")
    return [export(3 * Scanner(40_000).scan(scene, pose), folder / f"room_{i}.laz") for i, pose in enumerate(poses[:2])]


def tampered(monkeypatch, change):
    real = PairJob.run
    monkeypatch.setattr(PairJob, "run", lambda job, *rest: change(job, real(job, *rest)))


def supported(result, support, **changes):
    return replace(result, odds=replace(result.odds, support=support), rivals=(), **changes)


def test_order_names_and_threads_do_not_matter(survey, tmp_path):
    found = align(survey)
    assert_survey(found.poses, survey)
    assert np.array_equal(found.poses[found.reference], np.eye(4))
    copies = {path.name: shutil.copy(path, tmp_path / f"{9 - i}.laz") for i, path in enumerate(survey)}
    again = align(tmp_path, threads=1)
    assert all(np.array_equal(again.poses[copy.name], found.poses[name]) for name, copy in copies.items())


def test_a_large_survey_tries_few_pairs(large):
    found = align(large)
    assert not found.unplaced
    assert_survey(found.poses, large)
    assert report_of(found).pairs_tried < 16 * 15 / 2 * 0.6


@pytest.mark.parametrize("start", range(3))
def test_a_tenth_of_the_links_confidently_false(large, monkeypatch, start):
    good = []

    def falsify(job, result):
        if result.verdict != "good":
            return result
        if (job.source, job.target) not in good:
            good.append((job.source, job.target))
        if good.index((job.source, job.target)) % 10 != start:
            return result
        wrong = motion(job.source + 16 * job.target, 10) if job.source % 2 else translation([3, 2, 0])
        fit = replace(result.fit, pose=wrong @ result.fit.pose)
        return supported(result, 30.0, verdict="good", margin=20.0, fit=fit)

    tampered(monkeypatch, falsify)
    found = align(large, threads=1)
    assert not found.unplaced
    assert_survey(found.poses, large)
    links = report_of(found).links
    false = [link for link in links if link.margin == 20.0]
    assert false
    assert {link.status for link in false} == {"rejected"}


def numbers_of(survey, paths):
    numbers = align(survey, voxel_size=0.5).prepared.numbers
    return [numbers[path.name] for path in paths]


@pytest.mark.parametrize("first", [0, 2])
def test_the_best_link_has_slipped_by_a_voxel_and_the_others_agree(survey, monkeypatch, first):
    paths = list(survey)[first : first + 2]
    pair = set(numbers_of(survey, paths))

    def slip(job, result):
        if {job.source, job.target} != pair:
            return result
        odds = replace(result.odds, conflict=replace(result.odds.conflict, shares=np.zeros(2)))
        fit = replace(result.fit, pose=translation([0.6, 0, 0]) @ result.fit.pose)
        return supported(replace(result, odds=odds), 30.0, fit=fit)

    tampered(monkeypatch, slip)
    found = align(survey, voxel_size=0.5)
    assert not found.unplaced
    assert_survey(found.poses, survey)
    rejected = [link for link in report_of(found).links if link.status == "rejected"]
    assert [{link.source, link.target} for link in rejected] == [{path.name for path in paths}]


def test_one_strong_link_outvotes_several_that_repeat_a_weak_mistake(survey, monkeypatch):
    misled, neighbour = numbers_of(survey, list(survey)[:2])

    def mislead(job, result):
        if misled not in (job.source, job.target) or not result.fit:
            return result
        if neighbour in (job.source, job.target):
            return supported(result, 13.0, verdict="good", margin=12.0)
        pose, slip = result.fit.pose, translation([3, 2, 0])
        fit = replace(result.fit, pose=pose @ slip if job.source == misled else np.linalg.solve(slip, pose))
        return supported(result, 8.0, verdict="good", margin=4.2, fit=fit)

    tampered(monkeypatch, mislead)
    found = align(list(survey)[:5])
    assert not found.unplaced
    assert_survey(found.poses, survey)
    assert [link.status for link in report_of(found).links].count("rejected") > 1


def test_several_doubtful_links_place_a_scan_but_one_alone_is_not_enough(survey, monkeypatch):
    def weaken(job, result):
        return (
            supported(result, 5.6, verdict="doubtful", reasons=["weak"]) if job.source == 0 and result.fit else result
        )

    tampered(monkeypatch, weaken)
    found = align(survey)
    assert not found.unplaced
    assert_survey(found.poses, survey)
    assert "confirmed" in {link.status for link in report_of(found).links}
    assert "is doubtful: weak" in str(align(list(survey)[:2]).unplaced)


def test_strangers_and_unreadable_scans_are_unplaced_and_groups_are_named(survey, strangers, tmp_path):
    (tmp_path / "empty.laz").touch()
    found = align([*survey, *strangers, tmp_path / "empty.laz", tmp_path / "missing.laz"])
    assert sorted(found.poses) == [path.name for path in survey]
    assert found.groups == [["room_0.laz", "room_1.laz"]]
    for name, words in {"room_0.laz": "ties only to room_1", "empty.laz": "is empty", "missing.laz": "no such"}.items():
        assert words in found.unplaced[name]
    with pytest.raises(InputError, match="gives the survey its frame"):
        align([*survey, tmp_path / "empty.laz"], "empty.laz")
    with pytest.raises(InputError, match="reference: no scan is called 'other"):
        align(survey, "other.laz")


def test_a_scan_on_one_link_is_unchecked(survey):
    report = report_of(align(list(survey)[:2]))
    assert [(scan.placed, scan.checked) for scan in report.scans] == [(True, False)] * 2
    assert "unchecked" in report.advice[0]


def test_a_georeferenced_scan_gives_the_frame_and_fixed_scans_stay(survey, tmp_path):
    paths, on_map = list(survey), translation([500_000, 5_200_000, 400])
    for i, nudge in ((1, 0), (3, 0.01)):
        placed = move(read_cloud(paths[i]).points, translation([nudge, 0, 0]) @ on_map @ survey[paths[i]])
        paths[i] = export(Cloud(placed, crs=32632), tmp_path / paths[i].name)
    found = align(paths[:3])
    assert found.reference == paths[1].name
    assert_pose(found.poses[paths[0].name], on_map @ survey[paths[0]], np.zeros((1, 3)), 0.03, 0.005)
    found = align(paths, fixed=[paths[1], paths[3]])
    assert all(np.array_equal(found.poses[paths[i].name], np.eye(4)) for i in (1, 3))
    assert_pose(found.poses[paths[0].name], on_map @ survey[paths[0]], np.zeros((1, 3)), 0.05, 0.02)
    other = export(Cloud(read_cloud(paths[3]).points, crs=32633), tmp_path / "other.laz")
    with pytest.raises(InputError, match="its CRS is not that of"):
        align([paths[1], other], fixed=[paths[1], other])


def test_each_scan_of_a_ptx_is_aligned(survey, tmp_path):
    error = translation([0.3, -0.2, 0])
    with (tmp_path / "site.ptx").open("w") as stream:
        for path, stored in zip(survey, (np.eye(4), error), strict=False):
            points, pose = read_cloud(path).points, stored @ survey[path]
            for rows in ([[1], [len(points)]], pose[:3, [3, 0, 1, 2]].T, pose.T, points):
                np.savetxt(stream, rows, "%.9g")
    found = align(tmp_path / "site.ptx", "site.ptx")
    assert_pose(found.poses["site.ptx#2"], np.linalg.inv(error), np.zeros((1, 3)), 0.03, 0.005)


def test_each_scan_is_prepared_once(survey, monkeypatch):
    calls, real = [], stages.downsample
    monkeypatch.setattr(stages, "downsample", lambda *given, **named: calls.append(1) or real(*given, **named))
    align(survey)
    assert len(calls) == len(survey)


@needs_data
@pytest.mark.parametrize("name", ["eth_facade", "kitti_01", "nclt_loop"])
def test_real_surveys(name):
    pairs = pairs_of(name)
    found = align(pairs[0].source.parent)
    assert not found.unplaced
    assert all(
        pair.is_right(np.linalg.inv(found.poses[pair.target.name]) @ found.poses[pair.source.name]) for pair in pairs
    )


@pytest.mark.parametrize(("unit", "per_metre", "are_all_in_it"), [("mm", 1000, False), ("ft", 1 / 0.3048, True)])
def test_one_declared_unit_does_not_become_that_of_the_others_in_silence(
    unit, per_metre, are_all_in_it, survey, tmp_path
):
    for number, path in enumerate(list(survey)[:3]):
        points = read_cloud(path).points * (per_metre if are_all_in_it or not number else 1)
        header = "X,Y,Z" if number else f"X ({unit}),Y ({unit}),Z ({unit})"
        np.savetxt(tmp_path / f"{number}.csv", points, "%.4f", ",", header=header, comments="")
    found = align(tmp_path)
    assert not found.unplaced
    assert any("1.csv, 2.csv: no unit is declared" in warning for warning in found.warnings) == are_all_in_it
