import json
import os
import pty
import shutil
import subprocess
import sys
from dataclasses import replace

import laspy
import numpy as np
import pytest

from dualreg_cy import export, read_cloud
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import move
from dualreg_cy.survey.linking.links import PairJob
from tests.support import DATA, assert_survey, command, needs_data


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return call


def test_register_writes_what_its_matrix_says_and_transform_repeats_it(run, survey, tmp_path):
    target, source = list(survey)[:2]
    status, out, _ = run("register", source, target, "-o", "out.laz", "--json")
    report = json.loads(out)
    assert (status, report["verdict"], report) == (0, "good", json.loads((tmp_path / "out.json").read_text()))
    written = laspy.read("out.laz")
    assert (
        np.abs(written.xyz - move(read_cloud(source).points, np.array(report["transform"]))).max()
        <= written.header.scales[0] / 2 + 1e-9
    )
    assert run("transform", source, "again.laz", "--matrix", "out.json")[0] == 0
    assert (tmp_path / "again.laz").read_bytes() == (tmp_path / "out.laz").read_bytes()
    assert run("register", source, target, "--initial", "out.json", "--voxel", 0.4, "--seed", 3, "--threads", 1)[
        1
    ].startswith("good")


def test_no_cloud_is_written_unless_good_or_forced(run, survey, tmp_path):
    target = next(iter(survey))
    export(read_cloud(target).points * [1, -1, 1], "mirrored.ply")
    status, out, _ = run("register", "mirrored.ply", target, "-o", "out.las")
    assert (status, "mirrored;" in out, (tmp_path / "out.las").exists(), (tmp_path / "out.json").exists()) == (
        1,
        True,
        False,
        True,
    )
    assert run("transform", "mirrored.ply", "out.las", "--matrix", "out.json")[0] == 2
    assert (
        run("register", "mirrored.ply", target, "-o", "out.las", "--force")[0],
        (tmp_path / "out.las").exists(),
    ) == (0, True)


def test_align_with_clashing_stems_a_bad_scan_and_a_merged_file(run, survey, tmp_path):
    names = ["a/scan.laz", "b/scan.laz", "b/Scan.ply"]
    for name, path in zip(names, survey, strict=False):
        export(path, name)
    (tmp_path / "a/[bold]\x1b.laz").write_bytes(b"LASF")
    status, out, _ = run(
        "align", "a", "b", "-o", "out", "--reference", names[0], "--merge", "all.laz", "--format", "las"
    )
    placed = [scan for scan in json.loads((tmp_path / "out/report.json").read_text())["scans"] if scan["placed"]]
    assert (status, len({scan["output"].lower() for scan in placed})) == (1, 3)
    assert "[bold]\\x1b.laz" in out
    merged = laspy.read("all.laz")
    for number, scan in enumerate(placed, 1):
        expected = move(
            read_cloud(next(name for name in names if name.endswith(scan["name"]))).points, np.array(scan["transform"])
        )
        for points in (read_cloud(f"out/{scan['output']}").points, merged.xyz[merged.point_source_id == number]):
            assert np.abs(points - expected).max() < 0.00026


def test_align_writes_an_unplaced_scan_only_when_forced(run, survey, tmp_path, monkeypatch):
    def weakened(*given, real=PairJob.run):
        result = real(*given)
        return replace(result, verdict="doubtful", reasons=["weak"], odds=replace(result.odds, support=4.5))

    monkeypatch.setattr(PairJob, "run", weakened)
    first, second = list(survey)[:2]
    arguments = "align", first, second, "-o", "out", "--reference", first, "--merge", "all.laz"
    assert (run(*arguments)[0], (tmp_path / "out" / second.name).exists()) == (1, False)
    assert run(*arguments, "--force")[0] == 1
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (report["scans"][1]["placed"], "guessed pose" in report["warnings"][0]) == (False, True)
    expected = move(read_cloud(second).points, np.linalg.inv(survey[first]) @ survey[second])
    assert np.abs(read_cloud(tmp_path / "out" / second.name).points - expected).max() < 0.02
    assert len(read_cloud("all.laz")) == len(read_cloud(first))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("register missing.laz a.laz", "missing.laz: no such file"),
        ("register a.laz a.laz -o a.laz", "would destroy"),
        ("register a.laz a.laz -o out.xyz", "out.xyz: the ending"),
        ("register a.laz a.laz --voxel nan", "voxel_size"),
        ("align . -o .", "would destroy"),
        ("align a.laz -o a.laz", "must be a folder"),
        ("transform a.laz b.laz --matrix a.laz", "a.laz"),
        ("transform a.laz a.laz/b.laz", "a.laz: not a directory"),
        ("info .", "it is a folder"),
    ],
)
def test_bad_input_is_one_line_and_status_2(run, survey, arguments, words):
    shutil.copy(next(iter(survey)), "a.laz")
    status, out, err = run(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_info(run, survey):
    path = next(iter(survey))
    facts, points = json.loads(run("info", path, "--json")[1]), read_cloud(path).points
    assert (facts["points"], facts["bounds"]["max"], facts["crs"]) == (len(points), list(points.max(0)), None)
    assert "LAZ 1.4, point format 6" in run("info", path)[1]


def test_demo(run, tmp_path):
    status, out, _ = run("demo")
    assert (status, "demo/registered/report.html" in out, len(list(tmp_path.glob("demo/registered/*.laz")))) == (
        0,
        True,
        6,
    )
    assert ("2 check points" in out, "the tolerance of 10.0 mm is met" in out) == (True, True)
    assert read_cloud(tmp_path / "demo/registered/station_1.laz").crs.to_epsg() == 25832


def test_progress_bars_show_on_a_terminal(survey, tmp_path):
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [command("dualreg"), "align", *survey, "-o", tmp_path], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while True:
            shown += terminal.read(4096)
    assert (process.wait(), b"Registering pairs" in shown) == (0, True)
    assert_survey(
        {scan["name"]: scan["transform"] for scan in json.loads((tmp_path / "report.json").read_text())["scans"]},
        survey,
    )


def test_help_needs_no_numpy_and_the_library_no_prefect():
    program = """if True:
        import pkgutil, sys, dualreg_cy.cli
        dualreg_cy.cli.parser().format_help()
        assert "numpy" not in sys.modules
        for module in pkgutil.walk_packages(dualreg_cy.__path__, "dualreg_cy."):
            if not module.name.endswith("__main__"):
                __import__(module.name)
        assert "prefect" not in sys.modules
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@needs_data
@pytest.mark.parametrize(
    "files",
    [
        "eth_facade/s1.laz eth_facade/s0.laz",
        "kitchen_dense/cloud_bin_4.ply kitchen_dense/cloud_bin_0.ply",
        "als_urban/strip_707_far.laz als_urban/strip_706.laz",
    ],
)
def test_real_pairs(run, files):
    source, target = (DATA / "scans" / file for file in files.split())
    status, out, _ = run("register", source, target, "-o", "out.laz", "--json")
    written = read_cloud("out.laz")
    assert (status, written.crs) == (0, read_cloud(target).crs)
    assert (
        np.abs(written.points - move(read_cloud(source).points, np.array(json.loads(out)["transform"]))).max() < 0.00026
    )
