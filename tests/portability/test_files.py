"""Files as Windows treats them. Its answers are imitated here; test_on_windows.py gets them from the system."""

import errno
import os
import sys
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import pytest

from dualreg_cy import InputError
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.text import typed_option
from dualreg_cy.delivery import renaming
from dualreg_cy.delivery.outputs import refuse_overwriting
from dualreg_cy.io import identity, scans
from dualreg_cy.io.reading import named_errors
from tests.support import deliver_text


def windows_error(number, winerror):
    error = OSError(number, os.strerror(number))
    error.winerror = winerror
    return error


def refuse(monkeypatch, method, error, times):
    """Returns the list of the tries."""
    real, tries = getattr(Path, method), []

    def refusing(path, *given, **named):
        tries.append(path)
        if len(tries) <= times:
            raise error
        return real(path, *given, **named)

    monkeypatch.setattr(Path, method, refusing)
    return tries


def report_status(monkeypatch, **fixed):
    real = Path.stat

    def stat(path, **named):
        status = real(path, **named)
        return SimpleNamespace(**{name: getattr(status, name) for name in dir(status) if name[:3] == "st_"} | fixed)

    monkeypatch.setattr(Path, "stat", stat)


@pytest.fixture
def old(tmp_path):
    (tmp_path / "old.laz").write_text("old")
    return tmp_path / "old.laz"


@pytest.mark.parametrize("winerror", [5, 32])
def test_a_file_that_is_held_for_a_moment_is_replaced(old, monkeypatch, winerror):
    tries = refuse(monkeypatch, "replace", windows_error(errno.EACCES, winerror), 2)
    deliver_text(old, "new")
    assert (old.read_text(), tries[:3]) == ("new", [old] * 3)


def test_a_file_that_stays_open_is_named_and_left_whole(old, monkeypatch):
    monkeypatch.setattr(renaming, "HELD_SECONDS", 0.1)
    refuse(monkeypatch, "replace", windows_error(errno.EACCES, 5), float("inf"))
    with pytest.raises(OSError, match="open in another program") as caught:
        deliver_text(old, "new")
    assert (caught.value.filename, old.read_text(), list(old.parent.glob("[!.]*"))) == (str(old), "old", [old])


def test_a_plain_lack_of_permission_is_not_waited_for(old, monkeypatch):
    tries = refuse(monkeypatch, "replace", OSError(errno.EACCES, "Permission denied"), 1)
    with pytest.raises(InputError, match="permission denied"):
        deliver_text(old, "new")
    assert len(tries) == 1


def test_files_without_inode_numbers_are_told_apart_by_path(old, monkeypatch):
    other = old.with_name("other.laz")
    other.touch()
    report_status(monkeypatch, st_ino=0)
    refuse_overwriting([other], [old])
    with pytest.raises(InputError, match="would destroy the input"):
        refuse_overwriting([old.parent / ".." / old.parent.name / old.name], [old])


def test_new_outputs_that_differ_only_in_case_clash_where_case_is_ignored(tmp_path, monkeypatch):
    outputs = [tmp_path / "all.laz", tmp_path / "ALL.laz"]
    monkeypatch.setattr(identity, "IGNORES_CASE", False)
    refuse_overwriting(outputs, [])
    monkeypatch.setattr(identity, "IGNORES_CASE", True)
    with pytest.raises(InputError, match="two outputs"):
        refuse_overwriting(outputs, [])


def test_a_scan_rewritten_at_the_same_size_is_noticed_though_ctime_stands_still(old, monkeypatch):
    report_status(monkeypatch, st_ctime_ns=1)
    os.utime(old, (1e9, 1e9))
    scan = scans.with_checksum(ScanSource.of(old, ""))
    old.write_text("new")
    with pytest.raises(InputError, match="changed while it was being read"):
        scans.require_unchanged(scan)


@pytest.mark.parametrize(("number", "winerror"), [(errno.ENOENT, 53), (errno.EINVAL, 64), (errno.EACCES, 21)])
def test_a_dropped_share_is_not_taken_for_a_bad_path(old, monkeypatch, number, winerror):
    error = windows_error(number, winerror)
    refuse(monkeypatch, "stat", error, 1)
    with pytest.raises(type(error)), named_errors(old):
        scans.require_storage(old)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        (PureWindowsPath(r"D:\scans\a.laz"), "D/scans/a.laz"),
        (PureWindowsPath(r"\\nas\site\a.laz"), "//nas/site/a.laz"),
        (PurePosixPath("/scans/a:1.laz"), "//scans/a:1.laz"),
    ],
)
def test_a_drive_in_a_scans_name_can_be_part_of_a_file_name(path, name):
    assert "/".join(scans._path_parts(path)) == name


@pytest.mark.parametrize(
    ("system", "typed"), [("win32", '--link "a 1.laz" b.laz'), ("linux", "--link 'a 1.laz' b.laz")]
)
def test_advice_is_quoted_for_the_systems_shell(monkeypatch, system, typed):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", system)
        found = typed_option("--link", "a 1.laz", "b.laz")
    assert found == typed
