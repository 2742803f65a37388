"""A delivery that is stopped at any step leaves the old one or the new one whole."""

import errno
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import pytest

from dualreg_cy import InputError, align, export, read_cloud
from dualreg_cy.delivery.staging import clear_up
from dualreg_cy.delivery.transaction import Delivery
from tests.support import deliver_text, visible_files

CHANGES = ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.chmod")
_watchers = []


def _audit(event, given):
    if _watchers and (event in CHANGES or (event == "open" and given[2] & (os.O_WRONLY | os.O_RDWR))):
        watcher = _watchers.pop()
        try:
            watcher()
        finally:
            _watchers.append(watcher)


sys.addaudithook(_audit)


@contextmanager
def before_each_change_on_disk(watcher):
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.clear()


def deliver(folder, files, superseded=()):
    with Delivery([]) as delivery:
        for name, text in files.items():
            delivery.write_text(folder / name, text)
        delivery.supersede(folder / name for name in superseded)
        delivery.write_own(folder, "state.json", files["report.json"])
        delivery.commit()


def random_case(folder, seed):
    """Makes a folder with a delivery and files of the user's, and returns what a second delivery is to do there."""
    rng, names = np.random.default_rng(seed), [f"{letter}.laz" for letter in "abcdef"]
    old, new = (rng.choice(names, 4, replace=False).tolist() for _ in range(2))
    deliver(folder, {name: f"old {name}" for name in [*old, "report.json"]})
    for name in rng.choice(names, 2, replace=False):
        (folder / name).write_text(f"the user's {name}")
    return {name: f"new {name}" for name in [*new, "report.json"]}, sorted(set(old) - set(new))


def assert_old_or_new(folder, old, new):
    """Returns whether it is the new one."""
    top = {
        name: content
        for name, content in visible_files(folder).items()
        if Path(name).suffix in (".laz", ".json") and "/" not in name
    }
    if "report.json" in top:  # nothing needs mending, unless the report is missing
        assert visible_files(folder) in (old, new)
    else:
        assert top.items() <= old.items() or top.items() <= new.items()
    clear_up(folder)
    assert visible_files(folder) in (old, new)
    return visible_files(folder) == new


@pytest.mark.parametrize("seed", range(4))
def test_a_kill_at_each_step(tmp_path, seed):
    folder, copies = tmp_path / "out", []
    files, superseded = random_case(folder, seed)
    old = visible_files(folder)
    with before_each_change_on_disk(lambda: copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))):
        deliver(folder, files, superseded)
    new = visible_files(folder)
    assert {text for text in old.values() if b"user" in text} <= set(new.values())
    outcomes = [assert_old_or_new(copy, old, new) for copy in copies]
    assert outcomes == sorted(outcomes)
    assert 10 < outcomes.index(True) < len(outcomes) - 10
    for copy in copies:
        assert (copy / ".dualreg/state.json").read_text() == (copy / "report.json").read_text()
        deliver(copy, files, superseded)
        assert visible_files(copy) == new
        assert not list(copy.glob(".*-part/files"))


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_at_each_step(tmp_path, error):
    files, superseded = random_case(tmp_path / "old", 0)
    deliver(shutil.copytree(tmp_path / "old", tmp_path / "new"), files, superseded)
    old, new, outcomes = visible_files(tmp_path / "old"), visible_files(tmp_path / "new"), []
    for failing in count():
        folder, steps = shutil.copytree(tmp_path / "old", tmp_path / str(failing)), count()

        def fail(steps=steps, failing=failing):
            if next(steps) == failing:
                raise error

        with before_each_change_on_disk(fail), suppress(type(error)):
            deliver(folder, files, superseded)
        assert visible_files(folder) in (old, new)
        outcomes.append(assert_old_or_new(folder, old, new))
        if next(steps) <= failing:
            break
    assert (outcomes.count(False) > 20, outcomes[-1]) == (True, True)


def test_a_survey_in_another_frame_is_killed_at_each_step(survey, tmp_path):
    paths, folder, copies = list(survey)[:3], tmp_path / "out", []
    align(paths, paths[0]).export(folder, merge=folder / "all.laz")
    old, second = visible_files(folder), align(paths[1:], paths[1], threads=1)
    copying = before_each_change_on_disk(lambda: copies.append(shutil.copytree(folder, tmp_path / str(len(copies)))))
    with pytest.warns(match="no longer part of the survey"), copying:
        second.export(folder, merge=folder / "all.laz")
    assert {assert_old_or_new(copy, old, visible_files(folder)) for copy in copies} == {False, True}


def test_a_file_that_is_edited_after_a_kill_is_not_lost(tmp_path):
    folder, copies = tmp_path / "out", []
    deliver(folder, {"a.laz": "old", "report.json": "old"})
    with before_each_change_on_disk(lambda: copies.append(shutil.copytree(folder, tmp_path / str(len(copies))))):
        deliver(folder, {"a.laz": "new", "report.json": "new"})
    for copy in copies:
        (copy / "a.laz").write_text("classified")
        deliver(copy, {"a.laz": "newer", "report.json": "newer"})
        assert sorted(visible_files(copy).values()) == [b"classified", b"newer", b"newer"]


def test_a_lone_file_is_never_missing(tmp_path):
    seen = set()
    deliver_text(tmp_path / "a.laz", "old")
    with before_each_change_on_disk(lambda: seen.add((tmp_path / "a.laz").read_text())):
        deliver_text(tmp_path / "a.laz", "new")
    assert seen == {"old", "new"}


def test_runs_at_once_leave_one_runs_files_and_a_true_record(tmp_path):
    def run(number):
        deliver(tmp_path, dict.fromkeys(["a.laz", "b.laz", "report.json"], str(number)))
        deliver_text(tmp_path / f"own_{number}", "own")

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(run, range(18)))
    assert [deliver_text(tmp_path / f"own_{number}", "own again") for number in range(18)] == [[]] * 18
    files = visible_files(tmp_path)
    assert (len(files), len({files[name] for name in ("a.laz", "b.laz", "report.json")})) == (21, 1)


def test_a_refused_export_leaves_no_folder_and_a_url_makes_none(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        export("absent.laz", "new/folder/out.laz")
    path = next(iter(survey))
    for call in (
        lambda: export(path, "s3://bucket/out.laz"),
        lambda: read_cloud("https://127.0.0.1/a.laz"),
        lambda: align([path, "gs://bucket/b.laz"]),
        lambda: align([path], control="s3://bucket/control.csv"),
    ):
        with pytest.raises(InputError, match="URL"):
            call()
    assert list(tmp_path.iterdir()) == []
