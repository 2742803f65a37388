"""What a user takes away from a survey, and how the commands guide them."""

import csv
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from pye57 import E57
from rich.progress import Progress
from scipy.spatial.transform import Rotation

from dualreg_cy import export, read_cloud
from dualreg_cy.cli import main, printing
from dualreg_cy.cli.arguments import parser
from dualreg_cy.core.geometry import move
from dualreg_cy.core.progress import shown_on
from prefect_dualreg.cli import main as flow_main
from tests.support import DATA, needs_data

NAMES = ["=1+1.laz", "b.laz", 'ü;"c".laz']


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*arguments, program=main):
        try:
            status = program([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture(scope="module")
def delivered(survey, tmp_path_factory):
    """A folder with `in`, of three scans and an empty file, `out` and site.e57."""
    folder = tmp_path_factory.mktemp("delivered")
    for name, path in zip(NAMES, survey, strict=False):
        export(path, folder / "in" / name)
    (folder / "in/empty.laz").touch()
    options = ["--format", "e57", "--merge", str(folder / "site.e57"), "--crs", "EPSG:27700"]
    options += ["--reference", str(folder / "in" / NAMES[0])]
    assert main(["align", str(folder / "in"), "-o", str(folder / "out"), *options]) == 1
    return folder


def scans_in(folder):
    return {scan["name"]: scan for scan in json.loads((folder / "report.json").read_text())["scans"]}


def assert_merge_matches_report(merge, originals, report_folder):
    placed = [scan for scan in scans_in(report_folder).values() if scan["placed"]]
    with E57(str(merge)) as file:
        assert file.scan_count == len(placed)
        for number, scan in enumerate(placed):
            header, fields = file.get_header(number), file.read_scan_raw(number, ignore_unsupported_fields=True)
            pose = np.column_stack([header.rotation_matrix, header.translation])
            np.testing.assert_allclose(pose, scan["transform"][:3], rtol=0, atol=1e-9)
            points = np.column_stack([fields[f"cartesian{axis}"] for axis in "XYZ"])
            assert np.linalg.norm(points - read_cloud(originals / scan["name"]).points, axis=1).max() < 0.0006


def test_an_e57_merge_has_the_reports_scans_and_poses(delivered):
    assert_merge_matches_report(delivered / "site.e57", delivered / "in", delivered / "out")


@needs_data
def test_eth_facade_merged_to_e57(run):
    scans = DATA / "scans/eth_facade"
    assert run("align", scans, "-o", "out", "--merge", "site.e57")[0] == 0
    assert_merge_matches_report("site.e57", scans, Path("out"))


def test_the_table_of_poses_agrees_with_the_report_and_holds_no_formula(delivered):
    with (delivered / "out/poses.csv").open(encoding="utf-8-sig", newline="") as stream:
        rows = {row["name"]: row for row in csv.DictReader(stream)}
    assert list(rows) == ["'=1+1.laz", "b.laz", "empty.laz", NAMES[2]]
    assert (rows["empty.laz"]["status"], rows["empty.laz"]["x"]) == ("unplaced", "")
    for name in NAMES[1:]:
        scan, row = scans_in(delivered / "out")[name], rows[name]
        figures = [float(row[column]) for column in ("x", "y", "z", "sigma")]
        np.testing.assert_allclose(figures, [*scan["station"], scan["sigma"]], rtol=0, atol=1e-6)
        x, y, z = (Rotation.from_euler(axis, float(row[f"r{axis}_deg"]), degrees=True) for axis in "xyz")
        np.testing.assert_allclose((z * y * x).as_matrix(), np.array(scan["transform"])[:3, :3], rtol=0, atol=1e-7)


def test_a_rerun_names_all_it_wrote_and_keeps_only_what_is_not_ours(run, delivered):
    Path("out").mkdir()
    Path("out/poses.csv").write_text("my own")
    shutil.copy(delivered / "out/b.e57", "out")
    pair = [delivered / "in" / name for name in NAMES[:2]]
    for _ in range(2):
        _, out, _ = run("align", *pair, "-o", "out", "--format", "e57", "--merge", "all.laz")
    kept = {path.name: path.read_bytes() for path in Path("out").glob("*.replaced*")}
    assert kept == {"poses.csv.replaced": b"my own", "b.e57.replaced": (delivered / "out/b.e57").read_bytes()}
    assert "wrote in out/: =1+1.e57, b.e57, poses.csv, report.html, report.json\nwrote all.laz\n" in out
    assert run("align", "out", "-o", "again")[0] == 0
    assert list(scans_in(Path("again"))) == ["=1+1.e57", "b.e57"]


def test_transform_takes_a_scans_pose_and_crs_from_the_report(run, delivered):
    report, original = delivered / "out/report.json", delivered / "in/b.laz"
    expected = move(read_cloud(original).points, np.array(scans_in(delivered / "out")["b.laz"]["transform"]))
    export(original, "b.ply")
    export(original, "other.laz")
    for arguments, warning in (([original], ""), (["b.ply"], "same stem"), (["other.laz", "--scan", "b.laz"], "")):
        status, out, err = run("transform", arguments[0], "moved.laz", "--matrix", report, *arguments[1:])
        assert (status, out, warning in err, bool(err)) == (0, "wrote moved.laz\n", True, bool(warning))
        np.testing.assert_allclose(read_cloud("moved.laz").points, expected, rtol=0, atol=0.0003)
        assert read_cloud("moved.laz").crs.to_epsg() == 27700
    shutil.copy("moved.laz", "b.laz")
    shutil.copy(original, "empty.laz")
    for name, words in (
        ("other.laz", "the names are: =1+1.laz, b.laz"),
        ("empty.laz", "not placed"),
        ("b.laz", "moved"),
    ):
        status, _, err = run("transform", name, "refused.laz", "--matrix", report)
        assert (status, words in err, Path("refused.laz").exists()) == (2, True, False)


def test_transform_gives_each_scan_of_an_e57_its_own_pose(run, delivered):
    report = json.loads((delivered / "out/report.json").read_text())
    report["scans"] = [scan for scan in report["scans"] if scan["placed"]]
    for number, scan in enumerate(report["scans"], 1):
        scan["name"], scan["transform"] = f"site.e57#{number}", np.linalg.inv(scan["transform"]).tolist()
    Path("report.json").write_text(json.dumps(report))
    assert run("transform", delivered / "site.e57", "back.e57", "--matrix", "report.json")[0] == 0
    originals = np.concatenate([read_cloud(delivered / "in" / name).points for name in NAMES])
    np.testing.assert_allclose(read_cloud("back.e57").points, originals, rtol=0, atol=1e-4)
    _, _, err = run("transform", delivered / "site.e57", "one.laz", "--matrix", "report.json", "--scan", "site.e57#2")
    assert "holds only site.e57#2" in err
    np.testing.assert_allclose(read_cloud("one.laz").points, read_cloud(delivered / "in/b.laz").points, 0, 3e-4)


@pytest.mark.parametrize("command", ["", "register", "align", "transform", "info", "demo"])
def test_each_help_has_two_examples_that_parse(run, command):
    lines = run(*command.split(), "--help")[1].partition("examples:\n")[2].partition("\n\n")[0].splitlines()
    assert len(lines) == 2
    assert all(parser().parse_args(shlex.split(line)[1:]).command.startswith(command) for line in lines)


def test_the_flow_command_has_a_version_and_its_help_holds_a_valid_job(run):
    from prefect_dualreg.job.model import read_job

    assert run("--version", program=flow_main)[1].startswith("dualreg-flow 0.")
    text = run("run", "--help", program=flow_main)[1]
    Path("job.yaml").write_text(text[text.index("  scans:") : text.index("examples:")])
    assert read_job(Path("job.yaml")).title == "Bridge 14"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("align scans --ouput out", "unknown option '--ouput'; did you mean --output?"),
        ("align scans -o out --tol=0.01", "did you mean --tolerance?"),
        ("align scans -o out -level", "did you mean --level?"),
        ("allign scans", "unknown command 'allign'; did you mean align?"),
        ("info a.laz --zzz", "the options are -h, --help, --json"),
    ],
)
def test_a_slip_gets_a_suggestion(run, line, words):
    status, _, err = run(*line.split())
    assert (status, words in err, err.count("\n")) == (2, True, 1)


def test_an_unknown_scan_gets_the_list(run, delivered):
    status, _, err = run("align", delivered / "in", "-o", "out", "--reference", "B.laz")
    assert (status, "the names are: =1+1.laz, b.laz, empty.laz" in err) == (2, True)


def test_wildcards_are_expanded_and_info_goes_on_after_a_bad_file(run, delivered):
    shutil.copytree(delivered / "in", "day [1]")
    status, out, err = run("info", "day [1]/*.laz", "--json")
    assert [Path(facts["file"]).name for facts in json.loads(out)] == NAMES
    assert (status, "empty.laz: the file is empty" in err) == (2, True)
    assert run("align", "day [1]/?.laz", "day [1]/=*", "-o", "out")[0] == 0
    assert list(scans_in(Path("out"))) == ["b.laz", "=1+1.laz"]
    assert "matches 4 files" in run("transform", "day [1]/*", "one.laz")[2]
    assert "*.e57: no such file" in run("info", "*.e57")[2]


def test_a_failed_pair_leads_with_its_cause_and_prints_no_matrix(run, survey):
    target = next(iter(survey))
    export(read_cloud(target).points * [1, -1, 1], "mirrored.ply")
    status, out, _ = run("register", "mirrored.ply", target, "-o", "out.e57", "--html", "pair.html")
    first, *rest = out.splitlines()
    assert (status, "check for swapped or negated axes" in first) == (1, True)
    assert not any(line.split()[0].lstrip("-")[0].isdigit() for line in rest if line.split()[0] != "-")
    assert rest[-2:] == ["wrote out.json", "wrote pair.html"]


def test_each_phase_has_one_bar_that_fills_only_as_it_ends(run, delivered, monkeypatch):
    ended = []

    class Recorded(Progress):
        def remove_task(self, task_id):
            (task,) = self.tasks
            ended.append((task.description, task.total in (None, task.completed)))
            super().remove_task(task_id)

    monkeypatch.setattr(printing, "progress_bars", lambda: shown_on(Recorded(disable=True)))
    run("align", *(delivered / "in" / name for name in NAMES), "-o", "out")
    run("transform", delivered / "in/b.laz", "b.e57")
    run("transform", "b.e57", "c.e57")
    phases = ["Loading scans", "Preparing scans", "Registering pairs", "Adjusting", "Exporting scans"]
    assert ended == [(phase, True) for phase in (*phases, "Drawing the report", "Writing b.e57", "Writing c.e57")]
