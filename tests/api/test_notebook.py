"""The library as a notebook uses it: clouds in memory, single stages, and results that show themselves."""

import inspect
import json
import pickle
import subprocess
import sys

import laspy
import numpy as np
import pytest

from dualreg_cy import Cloud, InputError, Matches, align, export, read_cloud, refine, register, stages
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import move, translation
from tests.support import assert_pose, assert_survey, visible_files


@pytest.fixture(scope="module")
def paths(survey):
    return list(survey)[:3]


@pytest.fixture(scope="module")
def pair(paths):
    return register(paths[1], paths[0])


def test_arrays_and_clouds_align_and_are_written(survey, paths, tmp_path):
    points = [read_cloud(path).points for path in paths]
    found = align([points[0], Cloud(points[1], name="v1.2"), laspy.read(paths[2])], reference="scan_1")
    assert list(found.poses) == ["scan_1", "v1.2", "scan_3"]
    assert_survey(dict(zip((path.name for path in paths), found.poses.values(), strict=True)), survey)
    report = found.export(tmp_path, format="ply", merge=tmp_path / "all.laz")
    moved = [move(own, pose) for own, pose in zip(points, found.poses.values(), strict=True)]
    assert [scan.output for scan in report.scans] == ["scan_1.ply", "v1.2.ply", "scan_3.ply"]
    np.testing.assert_allclose(read_cloud(tmp_path / "v1.2.ply").points, moved[1], rtol=0, atol=1e-6)
    np.testing.assert_allclose(read_cloud(report.merged).points, np.concatenate(moved), rtol=0, atol=3e-4)
    points[0] += 1
    with pytest.raises(InputError, match="scan_1: it has changed since it was registered"):
        found.export(tmp_path / "again")
    with pytest.raises(InputError, match="two clouds are named 'a'"):
        align([Cloud(own, name="a") for own in points])


def test_a_survey_writes_what_the_command_writes_also_after_it_was_pickled(paths, tmp_path):
    pickle.loads(pickle.dumps(align(paths))).export(tmp_path / "library")
    assert main(["align", *map(str, paths), "-o", str(tmp_path / "command")]) == 0
    ours, theirs = (visible_files(tmp_path / name) for name in ("library", "command"))
    assert ours.pop("report.html").count(b"<svg") == theirs.pop("report.html").count(b"<svg")
    assert ours == theirs


def test_a_cloud_of_laspy_registers_as_its_file_does_and_keeps_its_fields(paths, pair, tmp_path):
    las = laspy.read(paths[1])
    las.intensity, las.classification = np.arange(len(las)) % 60_000, np.arange(len(las)) % 2
    found = register(las, paths[0])
    np.testing.assert_allclose(found.transform, pair.transform, rtol=0, atol=1e-6)
    written = laspy.read(found.export(tmp_path / "out.laz").output)
    np.testing.assert_allclose(written.xyz, move(las.xyz, found.transform), rtol=0, atol=3e-4)
    for name in ("intensity", "classification"):
        np.testing.assert_array_equal(written[name], las[name])


@pytest.mark.parametrize("is_tensor", [False, True])
def test_a_cloud_of_open3d_keeps_its_colours(paths, pair, tmp_path, is_tensor):
    o3d = pytest.importorskip("open3d")
    cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(read_cloud(paths[1]).points))
    cloud.paint_uniform_color([1.0, 0.2, 0.0])
    cloud = o3d.t.geometry.PointCloud.from_legacy(cloud, o3d.core.float64) if is_tensor else cloud
    np.testing.assert_allclose(register(cloud, paths[0]).transform, pair.transform, rtol=0, atol=1e-6)
    written = laspy.read(export(cloud, tmp_path / "out.laz"))
    assert {*zip(written.red, written.green, written.blue, strict=True)} == {(65535, 13107, 0)}


def test_the_stages_give_the_pose_of_the_one_call(paths, pair, tmp_path):
    source, target = stages.load(paths[1]), stages.load(paths[0])
    thinned = stages.downsample(source, target), stages.downsample(target, source)
    assert len(thinned[0].cloud) < len(source.cloud) == len(read_cloud(paths[1]))
    found = stages.register(*(stages.features(stages.normals(scan)) for scan in thinned))
    np.testing.assert_array_equal(found.transform, pair.transform)
    np.testing.assert_array_equal(stages.register(source, paths[0]).transform, pair.transform)
    stages.export(found, tmp_path / "out.laz")
    assert json.loads((tmp_path / "out.json").read_text())["transform"] == pair.transform.tolist()
    with pytest.raises(InputError, match="what `load` or a later stage returns"):
        stages.normals(paths[0])


def test_an_argument_of_the_wrong_kind_is_named(paths, pair):
    las, scan = laspy.read(paths[1]), stages.load(paths[1])
    for call, cause in (
        (lambda: Cloud(las), "got laspy's LasData"),
        (lambda: register(las.points, paths[0]), "source: .* give the xyz"),
        (lambda: stages.export(scan, "x.laz"), "what `register` returns, got StagedScan"),
        (lambda: refine(paths[1], paths[0], pair), "give its `transform`"),
        (lambda: align([scan, paths[0]]), "give its `cloud`"),
    ):
        with pytest.raises(InputError, match=cause):
            call()


def test_a_dictionary_names_its_clouds(paths, pair, tmp_path):
    points = read_cloud(paths[1]).points
    survey = align({"north": paths[0], "south": points}, reference="north")
    assert_pose(survey.poses["south"], pair.transform, points, 0.02, 0.003)
    assert [scan.name for scan in survey.export(tmp_path).scans if scan.output] == ["north", "south"]


def test_refine_mends_a_rough_pose_and_does_not_search(paths, pair):
    points = read_cloud(paths[1]).points
    near = refine(paths[1], paths[0], translation([0.15, -0.1, 0.05]) @ pair.transform)
    assert near.verdict == "good"
    assert_pose(near.transform, pair.transform, points, 0.02, 0.003)
    assert refine(paths[1], paths[0], translation([9, 7, 0]) @ pair.transform).verdict != "good"


def test_matches_of_the_users_own_are_taken(paths, pair):
    points = read_cloud(paths[1]).points[::500]
    found = register(paths[1], paths[0], matches=Matches(points, move(points, pair.transform)))
    assert_pose(found.transform, pair.transform, points, 0.02, 0.003)
    with pytest.raises(InputError, match="matches: expected Matches"):
        register(paths[1], paths[0], matches=points)


def test_results_show_as_a_few_lines_and_as_a_picture_with_names_as_text(paths):
    clouds = [Cloud(read_cloud(path).points, name=f"<b>{number}") for number, path in enumerate(paths[:2])]
    for result in (register(*clouds), align(clouds)):
        assert len(repr(result).splitlines()) <= 5
        assert len(repr(result)) < 700
        page = result._repr_html_()
        assert ('src="data:image/png' in page, "&lt;b&gt;" in page, "<b>" in page) == (True, True, False)


def test_each_option_is_a_documented_keyword_and_a_slip_is_a_type_error(paths):
    for function, name in ((register, "scale"), (align, "tolerance"), (export, "columns"), (stages.load, "unit")):
        assert name in inspect.signature(function).parameters
        assert f"\n    {name}: " in function.__doc__
    with pytest.raises(TypeError, match="tolerence"):
        align(paths, tolerence=1)


def test_arrays_need_no_reader_and_no_open3d():
    program = """if True:
        import sys, numpy, dualreg_cy
        points = numpy.random.default_rng(0).random((2000, 3))
        dualreg_cy.register(points, points)
        assert not {"laspy", "pyproj", "open3d", "jinja2"} & sys.modules.keys()
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
