"""Ctrl-C on Windows, which reaches every process of a console."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import prefect_dualreg

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")

# It has a console of its own, so that the tests are spared.
SERVE_AND_PRESS_CTRL_C = """
import ctypes, os, signal, subprocess, sys, time
from pathlib import Path

ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)  # a background job starts with it ignored
signal.signal(signal.SIGINT, lambda *_: None)
with open("serve.log", "wb") as stream:
    command = [sys.executable, "-m", "prefect_dualreg.cli", "serve", "job.yaml"]
    serve = subprocess.Popen(command, stdout=stream, stderr=stream)
try:
    deadline = time.monotonic() + 480
    while not Path("out/report.json").exists():
        assert serve.poll() is None and time.monotonic() < deadline
        time.sleep(0.5)
    os.kill(0, signal.CTRL_C_EVENT)
    sys.exit(serve.wait(60))
finally:
    serve.kill()
"""


def test_ctrl_c_pauses_the_schedule_before_the_server_stops(survey, tmp_path):
    scans = [str(path) for path in survey][:2]
    job = {"scans": scans, "output": "out", "schedule": {"interval": 20}}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    settings = {
        "PYTHONPATH": str(Path(prefect_dualreg.__file__).parents[1]),
        "PREFECT_HOME": str(tmp_path),
        "PREFECT_SERVER_API_PORT": "0",  # any free one; only on its default port does Prefect never ask a question
        "PREFECT_SERVER_UI_ENABLED": "false",  # copying its files takes seconds
    }
    done = subprocess.run(
        [sys.executable, "-c", SERVE_AND_PRESS_CTRL_C],
        cwd=tmp_path,
        env=os.environ | settings,
        creationflags=subprocess.CREATE_NO_WINDOW,
    )
    with closing(sqlite3.connect(tmp_path / "prefect.db")) as database:
        paused = database.execute("select paused from deployment").fetchall()
    assert (done.returncode, paused) == (0, [(1,)]), (tmp_path / "serve.log").read_text(errors="replace")
