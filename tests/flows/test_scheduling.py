"""How a run's steps become tasks, and what the server learns of them."""

import subprocess
import sys
import threading
from itertools import pairwise

import numpy as np
import pytest

from dualreg_cy import align, export
from dualreg_cy.core.threads import usable_cores
from dualreg_cy.features import stages
from dualreg_cy.pairwise.result import PairResult
from dualreg_cy.steps import scan_steps
from dualreg_cy.survey.linking.links import PairJob
from prefect_dualreg import run_job

STAGES = ("load", "downsample", "normals", "features")


def fail_calls(monkeypatch, owner, name, failing):
    """Raises an I/O error for the calls with these numbers."""
    real, numbers = getattr(owner, name), iter(range(10_000))

    def flaky(*given, **named):
        if next(numbers) in failing:
            raise OSError("the share is gone")
        return real(*given, **named)

    monkeypatch.setattr(owner, name, flaky)


def test_small_scans_share_tasks_that_show_with_their_logs_edges_and_retries(site, server, monkeypatch):
    expected = {name: pose.tolist() for name, pose in align(site.incoming).poses.items()}
    site.configure(threads=1, name="site b")
    fail_calls(monkeypatch, stages, "normals", {1})
    fail_calls(monkeypatch, PairJob, "run", {1})
    run_id = run_job(site.job, return_state=True).state_details.flow_run_id
    assert site.poses() == expected
    assert server.client.read_flow_run(run_id).name == "site b"

    runs, parents, scans = server.task_runs(run_id), server.parents(run_id), ", ".join(expected)
    assert parents[f"load {scans}"] == {"find scans in site b"}
    for before, stage in pairwise(STAGES):
        assert parents[f"{stage} {scans}"] == {f"{before} {scans}"}
    assert {parent.split()[0] for parent in parents[f"export {scans}"]} == {"adjust"}
    assert all(len(server.client.read_task_run_states(run.id)) >= 3 for run in runs.values())
    assert sorted(name.split()[0] for name, run in runs.items() if run.run_count > 1) == ["normals", "register"]
    origin = "station_2.laz: the scanner's position is taken to be the file's origin"
    assert any(origin in line for line in server.log_lines(run_id))
    assert len(server.task_names(run_id)) == len(runs)


def test_large_scans_are_loaded_in_a_task_each_and_a_bad_one_fails_only_its_own(site, server, monkeypatch):
    monkeypatch.setattr(scan_steps, "SCAN_SECONDS", 60)
    export(np.eye(3), site.incoming / "tiny.laz")
    run_id = run_job(site.job, return_state=True).state_details.flow_run_id
    runs, parents = server.task_runs(run_id), server.parents(run_id)
    assert (runs["load tiny.laz"].state.is_failed(), runs["load tiny.laz"].run_count) == (True, 1)
    assert len(site.poses()) == 3
    tasks = {
        stage: {name: [task for task in runs if task.startswith(stage) and name in task] for name in site.poses()}
        for stage in STAGES
    }
    assert tasks["load"] == {name: [f"load {name}"] for name in site.poses()}
    for before, stage in pairwise(STAGES):
        for (task,) in tasks[stage].values():
            assert parents[task] == {own for name, (own,) in tasks[before].items() if name in task}


def test_a_fault_that_outlasts_the_retries_costs_only_its_own_scan(site, server, monkeypatch):
    real = stages.normals

    def normals(thinned, threads):
        if thinned.facts.name == "station_3.laz":
            raise OSError("the share is gone")
        return real(thinned, threads)

    site.configure(threads=1)
    monkeypatch.setattr(stages, "normals", normals)
    assert run_job(site.job, return_state=True).name == "Unplaced"
    assert sorted(site.poses()) == ["station_1.laz", "station_2.laz"]
    assert "the share is gone" in site.report()["scans"][2]["reason"]


def test_a_register_task_whose_pairs_all_failed_says_so(site, server, monkeypatch):
    monkeypatch.setattr(PairJob, "run", lambda *_: PairResult("failed", ["nothing fits"]))
    runs = server.task_runs(run_job(site.job, return_state=True).state_details.flow_run_id)
    assert {run.state.name for name, run in runs.items() if name.startswith("register")} == {"NoMatch"}


@pytest.mark.skipif(usable_cores() < 2, reason="tasks run one at a time")
def test_two_scans_are_in_the_same_stage_at_once(site, server, monkeypatch):
    site.add(3)
    site.configure(threads=2)
    real, meeting, numbers = stages.downsample, threading.Barrier(2, timeout=30), iter(range(10_000))

    def downsample(*given, **named):
        if next(numbers) < 2:
            meeting.wait()
        return real(*given, **named)

    monkeypatch.setattr(stages, "downsample", downsample)
    assert all(scan.placed for scan in run_job(site.job).scans)


def test_importing_changes_no_setting_and_our_commands_change_only_those_that_are_unset(monkeypatch):
    monkeypatch.setenv("PREFECT_SERVER_LOGGING_LEVEL", "DEBUG")
    program = """if True:
        import os
        from prefect.settings import get_current_settings
        before = get_current_settings().model_dump(), dict(os.environ)
        import prefect_dualreg.flows, prefect_dualreg.serving.schedule
        assert (get_current_settings().model_dump(), dict(os.environ)) == before
        with prefect_dualreg.serving.server.temporary_server():
            server = get_current_settings().server
            assert (server.logging_level, server.ui.enabled) == ("DEBUG", False)
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
