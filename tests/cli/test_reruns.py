"""What a command does about the files that are already there, and what it tells of them."""

import errno
import json
import os
import re
import shutil
from pathlib import Path

import laspy
import numpy as np
import pye57
import pytest

from dualreg_cy import InputError, export, read_cloud
from dualreg_cy.cli import main
from dualreg_cy.core import threads
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.io.scans import find_scans, stamp_of
from dualreg_cy.survey.guidance import pinned_scans
from prefect_dualreg.job.last_run import LastRun
from prefect_dualreg.job.state import read_state
from tests.support import ROOT


@pytest.fixture
def align(survey, tmp_path, monkeypatch, capsys):
    """Aligns the folder `in`, of a.laz and b.laz at first. Returns the report, the page and the terminal's text."""
    monkeypatch.chdir(tmp_path)
    for name, path in zip("ab", survey, strict=False):
        export(path, f"in/{name}.laz")

    def call(*options):
        main(["align", "in", "-o", "out", *options])
        report, page = (Path("out", name).read_text() for name in ("report.json", "report.html"))
        return json.loads(report), page, capsys.readouterr()

    return call


def test_the_pages_numbers_are_the_merges_and_the_terminal_has_the_advice(align):
    Path("in/a2.laz").touch()
    report, page, terminal = align("--merge", "all.laz", "--reference", "in/a.laz")
    rows = re.findall(r'<tr id="scan-[^>]*><td class="n"[^>]*>(.+?)</td><th>(.+?)</th>', page)
    assert rows == [("–", "a2.laz"), ("2", "b.laz"), ("1", "a.laz")]  # the worst first
    merged = laspy.read("all.laz")
    np.testing.assert_allclose(merged.xyz[merged.point_source_id == 2], read_cloud("out/b.laz").points, atol=0.001)
    assert len(report["advice"]) > 1
    assert set(report["advice"]) <= set(terminal.out.splitlines())


def test_a_raw_scan_in_an_outputs_place_is_kept_and_our_own_output_is_not(align, survey, capsys):
    raw = Path("in/b.laz").read_bytes()
    Path("out").mkdir()
    for name in ("pair.laz", "all.laz", "out/b.laz"):
        Path(name).write_bytes(raw)
    for told in (True, False):
        assert main(["register", "in/b.laz", "in/a.laz", "-o", "pair.laz"]) == 0
        terminal = align("--reference", "a.laz", "--merge", "all.laz")[2]
        assert [f"kept as {name}.laz.replaced" in terminal.err for name in ("pair", "all", "b")] == [told] * 3
    assert [path.read_bytes() for path in Path().rglob("*.replaced*")] == [raw] * 3
    assert Path("pair.laz").read_bytes() != raw


def test_a_fixed_file_means_all_of_its_scans(align, survey):
    first = next(iter(survey))
    with pye57.E57("in/site.e57", mode="w") as file:
        for part in (read_cloud(first).points[start::2] for start in range(2)):
            file.write_scan_raw({f"cartesian{axis}": part[:, i].copy() for i, axis in enumerate("XYZ")})
    Path("in/a.laz").unlink()
    held = {scan["name"]: scan["transform"] for scan in align("--fixed", "in/site.e57")[0]["scans"] if scan["held"]}
    assert held == dict.fromkeys(["site.e57#1", "site.e57#2"], np.eye(4).tolist())
    scans = find_scans("in")
    assert [scan.name for scan in pinned_scans(scans, SurveyOptions(reference="site.e57"))] == ["site.e57#1"]
    assert [scan.name for scan in pinned_scans(scans, SurveyOptions(fixed=("site.e57#2",)))] == ["site.e57#2"]

    # A job that began when only the file's first scan was pinned keeps what it delivered.
    pinned, pose = pinned_scans(scans, SurveyOptions(fixed=("site.e57",))), np.diag([-1.0, -1, 1, 1]).tolist()
    state = read_state(ROOT / "tests/released/3788538/site/registered/.dualreg/state.json")
    state.pinned, state.delivered = [pinned[0].key], {pinned[1].key: pose}
    assert LastRun(state, SurveyOptions(), pinned, hold_delivered=True).datum(scans).held["site.e57#2"].tolist() == pose


def test_a_share_that_has_dropped_is_not_a_missing_file(survey, tmp_path, monkeypatch):
    path, real = Path(shutil.copy(next(iter(survey)), tmp_path)), os.stat

    def stat(given, **named):
        if given == path:
            raise OSError(errno.EHOSTDOWN, "Host is down")
        return real(given, **named)

    monkeypatch.setattr(os, "stat", stat)
    assert [scan.may_pass for scan in find_scans([path, tmp_path / "absent.laz"])] == [True, False]
    with pytest.raises(OSError, match="Host is down"):
        stamp_of(path)
    with pytest.raises(InputError, match="no such file"):
        stamp_of(tmp_path / "absent.laz")


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("3:cpu,cpuacct:/hidden", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_cpu_quota_bounds_the_threads_unless_they_are_given(tmp_path, monkeypatch, groups, files, cores):
    for name, text in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(threads, "CGROUP_ROOT", tmp_path)
    assert (threads.thread_count(None), threads.thread_count(5)) == (cores, 5)
