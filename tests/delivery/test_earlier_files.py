"""What becomes of the files that are already in an output folder."""

import json
import os
import shlex
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest

from dualreg_cy import InputWarning, export, read_cloud
from dualreg_cy.cli import main
from dualreg_cy.delivery.superseded import KEPT_FOLDERS
from dualreg_cy.delivery.transaction import Delivery
from tests.support import deliver_text, visible_files

REPORTS = ["poses.csv", "report.html", "report.json"]


@pytest.fixture
def align(survey, tmp_path, monkeypatch, capsys):
    """Aligns the folder `in`, of a.laz, b.laz and c.laz at first. Returns the status, the report and the warnings."""
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name, path in zip("abc", survey, strict=False):
        shutil.copy(path, f"in/{name}.laz")

    def call(*options, reference="a.laz"):
        status = main(["align", "in", "-o", "out", "--reference", reference, *options])
        return status, json.loads(Path("out/report.json").read_text()), capsys.readouterr().err

    return call


def classified(path):
    las = laspy.read(path)
    las.classification[::2] = 2
    las.write(path)
    return Path(path).read_bytes()


def test_a_rerun_over_untouched_output_leaves_no_copy_and_an_edited_cloud_is_kept(align):
    align("--merge", "all.laz")
    assert align("--merge", "all.laz", reference="b.laz")[2] == ""
    assert sorted(visible_files(Path("out"))) == ["a.laz", "b.laz", "c.laz", *REPORTS]
    edited = {name: classified(name) for name in ("out/b.laz", "all.laz")}
    Path("out/report.html").write_text("my notes")
    _, report, told = align("--merge", "all.laz")
    assert {name: Path(f"{name}.replaced").read_bytes() for name in edited} == edited
    assert Path("out/report.html.replaced").read_text() == "my notes"
    for name in ("b.laz", "all.laz", "report.html"):
        assert f"kept as {name}.replaced" in told
        assert f"kept as {name}.replaced" in " ".join(report["warnings"])


def test_transform_and_export_keep_a_raw_scan_and_a_link(align, capsys):
    raw = Path("in/b.laz").read_bytes()
    assert (main(["transform", "in/a.laz", "in/b.laz"]), Path("in/b.laz.replaced").read_bytes()) == (0, raw)
    assert "kept as b.laz.replaced" in capsys.readouterr().err
    Path("link.laz").symlink_to("in/c.laz")
    with pytest.warns(InputWarning, match=r"kept as link\.laz\.replaced"):
        export("in/a.laz", "link.laz")
    assert Path("link.laz.replaced").readlink() == Path("in/c.laz")
    export("in/c.laz", "link.laz")
    assert len(list(Path().glob("link*"))) == 2


def test_a_damaged_record_makes_no_file_ours(tmp_path):
    deliver_text(tmp_path / "a.laz", "first")
    (tmp_path / ".dualreg/written.json").write_text("{")
    deliver_text(tmp_path / "a.laz", "second")
    assert visible_files(tmp_path) == {"a.laz": b"second", "a.laz.replaced": b"first"}


@pytest.mark.parametrize("has_record", [True, False])
def test_clouds_that_left_the_survey_leave_the_top_and_the_users_own_stay(align, has_record):
    align("--merge", "out/all.ply")
    before = visible_files(Path("out"))
    if not has_record:  # as in a folder that an earlier release wrote
        shutil.rmtree("out/.dualreg")
    Path("in/c.laz").unlink()
    Path("out/own.laz").write_text("the user's")
    export("in/a.laz", "out/converted.laz")
    _, report, told = align("--format", "las", reference="b.laz")
    left = ["a.laz", "all.ply", "b.laz", "c.laz"]
    assert report["stale"] == [f"superseded/1/{name}" for name in left]
    assert [Path("out", name).read_bytes() for name in report["stale"]] == [before[name] for name in left]
    assert "superseded/1" in told
    assert sorted(path.name for path in Path("out").glob("*.la?")) == ["a.las", "b.las", "converted.laz", "own.laz"]
    assert align("--format", "las")[1]["stale"] == []


def test_a_delivery_that_passed_outlasts_any_number_of_failures(align):
    assert align("--tolerance", "0.05", "--merge", "all.laz")[0] == 0
    passed, merged = visible_files(Path("out")), Path("all.laz").read_bytes()
    for night in range(KEPT_FOLDERS + 2):
        Path("in", "c.laz" if not night else f"c{night - 1}.laz").rename(f"in/c{night}.laz")
        status, report, told = align("--tolerance", "1e-6", "--merge", "all.laz", reference="b.laz")
        assert (status, report["accuracy"]["passed"], "superseded/1-passed" in told) == (1, False, night == 0)
    assert visible_files(Path("out/superseded/1-passed")) == passed
    assert Path("superseded/1-passed/all.laz").read_bytes() == merged
    assert len(list(Path("out/superseded").iterdir())) == KEPT_FOLDERS + 1


def test_only_a_complete_delivery_is_kept_and_only_one_that_met_a_tolerance_has_passed(align):
    def run(*options, is_complete=True):
        Path("in/z.laz").unlink(missing_ok=True)
        if not is_complete:
            Path("in/z.laz").write_bytes(b"LASF, cut short")
        assert align(*options)[0] == (not is_complete)
        return {name: content for name, content in visible_files(Path("out")).items() if "/" not in name}

    passed = run("--tolerance", "0.05")
    run("--tolerance", "0.05", is_complete=False)
    run("--tolerance", "1e-6", is_complete=False)
    for _ in range(KEPT_FOLDERS + 1):
        complete = run()
        run(is_complete=False)
    kept = {path.name: visible_files(path) for path in Path("out/superseded").iterdir()}
    assert sorted(kept) == ["1-passed", "3-complete", "4-complete", "5-complete"]
    assert (kept["1-passed"], kept["5-complete"]) == (passed, complete)


def test_no_other_command_replaces_a_file_of_a_survey(align, capsys):
    align("--merge", "out/all.laz")
    delivered = visible_files(Path("out"))
    for command in (
        "transform in/b.laz out/b.laz",
        "register in/b.laz in/c.laz -o out/b.laz",
        "register in/b.laz in/c.laz -o out/report.laz",
        "align in -o other --merge out/all.laz",
    ):
        assert main(command.split()) == 2
        assert "part of the survey that was delivered" in capsys.readouterr().err
    assert visible_files(Path("out")) == delivered


def test_an_empty_staging_folder_goes_unless_a_run_has_just_made_it(tmp_path):
    for name in ("old", "new"):
        (tmp_path / f".{name}.dualreg-part").mkdir()
    os.utime(tmp_path / ".old.dualreg-part", (0, 0))
    deliver_text(tmp_path / "a.laz", "text")
    assert [path.name for path in tmp_path.glob("*-part")] == [".new.dualreg-part"]


def test_only_our_own_untouched_files_are_pruned(tmp_path):
    for night in range(8):
        if night == 2:
            (tmp_path / "1.laz").write_text("edited at the top")
            (tmp_path / "superseded/1/0.laz").write_text("edited later")
        if night == 4:
            (tmp_path / "superseded/3/notes.txt").write_text("notes")
        with Delivery([tmp_path / "superseded/4/3.laz"]) as delivery:
            delivery.write_text(tmp_path / f"{night}.laz", str(night))
            delivery.supersede([tmp_path / f"{night - 1}.laz"])
            delivery.commit()
    kept = {b"edited at the top", b"edited later", b"notes", b"3", b"4", b"5", b"6", b"7"}
    assert set(visible_files(tmp_path).values()) == kept


def test_a_pair_that_fails_moves_its_earlier_result_aside(align):
    assert main(["register", "in/b.laz", "in/a.laz", "-o", "pairs/p.laz"]) == 0
    good = visible_files(Path("pairs"))
    export(read_cloud("in/b.laz").points * [1, -1, 1], "mirrored.ply")
    assert main(["register", "mirrored.ply", "in/a.laz", "-o", "pairs/p.laz"]) == 1
    assert (visible_files(Path("pairs/superseded/1-passed")), Path("pairs/p.laz").exists()) == (good, False)


def test_no_file_of_a_delivery_names_the_users_folders(align, tmp_path):
    site = tmp_path / "secret client"
    shutil.move("in", site / "in")
    np.savetxt(site / "in/d.txt", np.r_[read_cloud(site / "in/c.laz").points[::2], [[np.nan] * 3]])
    (site / "in/empty.laz").touch()
    main(["align", str(site / "in"), str(site / "absent.laz"), "-o", str(site / "out"), "--merge", str(site / "m.laz")])
    scans = [str(site / "in" / name) for name in ("d.txt", "a.laz")]
    main(["register", *scans, "-o", str(site / "out/p.e57"), "--html", str(site / "out/p.html"), "--force"])
    files = [path for path in (site / "out").rglob("*") if path.is_file()]
    assert {"p.e57", "p.json", "p.html", "d.laz", *REPORTS} < {path.name for path in files}
    assert [path.name for path in files if b"secret" in path.read_bytes()] == []
    assert json.loads((site / "out/report.json").read_text())["merged"] == "m.laz"


def test_the_advice_for_a_scan_whose_name_starts_with_a_dash_works_as_typed(align):
    Path("in/-d.laz").write_bytes(b"LASF, cut short")
    (advised,) = (finding["option"] for finding in align()[1]["findings"] if finding["kind"] == "unplaced")
    assert align(*shlex.split(advised))[0] == 0
