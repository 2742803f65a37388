"""What differs between systems, besides files."""

import io
import os
import sys
import threading
import warnings
from pathlib import Path

import pytest

from dualreg_cy._kernels import simd
from dualreg_cy._kernels.together import run_together
from dualreg_cy.cli.running import run
from dualreg_cy.core.threads import thread_count
from prefect_dualreg.cache.store import user_store


def test_a_name_outside_the_code_page_is_printed_with_escapes(monkeypatch):
    redirected = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", redirected)
    assert run("dualreg", lambda: print("Brücke_Łódź", end="") or 0) == 0
    assert redirected.buffer.getvalue().decode("cp1252") == r"Brücke_\u0141ód\u017a"


@pytest.mark.parametrize(("has_openmp", "threads", "count"), [(False, 2, 1), (False, 1, 0), (True, 2, 0)])
def test_a_build_without_threads_says_so_once(monkeypatch, has_openmp, threads, count):
    monkeypatch.setattr(simd, "has_openmp", has_openmp)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        assert [thread_count(threads), thread_count(threads)] == [threads, threads]
    assert ["without OpenMP" in str(one.message) for one in caught] == [True] * count


@pytest.mark.skipif(os.environ.get("DUALREG_OPENMP") != "1", reason="only where the build was told to have threads")
def test_the_kernels_start_a_second_thread():
    meeting = threading.Barrier(2, timeout=60)
    assert sorted(run_together([meeting.wait] * 2, 2)) == [0, 1]


def test_the_cache_is_in_the_systems_own_folder_unless_it_is_moved(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert user_store().folder == tmp_path / "dualreg"
    monkeypatch.delenv("XDG_CACHE_HOME")
    below_home = {"win32": "AppData/Local/dualreg/Cache", "darwin": "Library/Caches/dualreg"}
    assert user_store().folder == Path.home() / below_home.get(sys.platform, ".cache/dualreg")
