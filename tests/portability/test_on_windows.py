"""What only Windows, or Wine, can show."""

import threading

import pytest

from dualreg_cy.cli import main
from dualreg_cy.delivery import renaming
from dualreg_cy.io.windows import OPEN_EXISTING, is_closed_to_readers
from tests.support import deliver_text

_winapi = pytest.importorskip("_winapi", reason="needs Windows")


def test_an_output_is_written_once_its_reader_lets_go(tmp_path):
    output = tmp_path / "poses.csv"
    output.write_text("old")
    threading.Timer(0.3, output.open().close).start()
    deliver_text(output, "new")
    assert output.read_text() == "new"


def test_an_output_that_a_viewer_holds_gets_one_clear_line(survey, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(renaming, "HELD_SECONDS", 0.2)
    words = ["align", str(next(iter(survey)).with_name("station_[12].laz")), "-o", str(tmp_path / "Łódź 1")]
    assert main(words) == 0
    held = tmp_path / "Łódź 1" / "station_2.laz"
    before = sorted(held.parent.iterdir())
    with held.open("rb"):
        assert main(words) == 2
    assert capsys.readouterr().err.splitlines()[-1] == f"dualreg: {held}: {renaming.HELD}"
    assert sorted(held.parent.iterdir()) == before


def test_a_file_that_is_being_copied_is_told_from_one_that_is_being_viewed(tmp_path):
    scan = tmp_path / "scan.laz"
    assert not is_closed_to_readers(scan)
    scan.touch()
    copying = _winapi.CreateFile(str(scan), _winapi.GENERIC_WRITE, 0, 0, OPEN_EXISTING, 0, 0)
    assert is_closed_to_readers(scan)
    _winapi.CloseHandle(copying)
    with scan.open("rb"):
        assert not is_closed_to_readers(scan)
