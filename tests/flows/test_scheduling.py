"""How a run's tasks share the threads, and what the server learns of them."""

import logging
import threading
from itertools import pairwise

import numpy as np
import pytest
from prefect.client.schemas.filters import FlowRunFilter, LogFilter
from prefect.runtime import flow_run

from dualreg_cy import align, export
from dualreg_cy.core.threads import usable_cores
from dualreg_cy.pipeline import stages
from dualreg_cy.survey.linking.links import PairJob
from prefect_dualreg import brief, brief_reports, run_job, runners
from prefect_dualreg.batches import TaskWorkers
from prefect_dualreg.cache import references, store

STAGES = ("load", "downsample", "normals", "features")

pytestmark = pytest.mark.usefixtures("server")
needs_two_cores = pytest.mark.skipif(usable_cores() < 2, reason="tasks run one at a time")


def fail_calls(monkeypatch, owner, name, failing):
    """Raises an I/O error for the calls with these numbers."""
    real, numbers = getattr(owner, name), iter(range(10_000))

    def flaky(*given):
        if next(numbers) in failing:
            raise OSError("the share is gone")
        return real(*given)

    monkeypatch.setattr(owner, name, flaky)


def make_tasks_brief(monkeypatch):
    monkeypatch.setattr(runners, "MIN_BRIEF_SCANS", 1)
    monkeypatch.setattr(runners, "MAX_BRIEF_FILE_BYTES", np.inf)


@pytest.mark.parametrize("is_brief", [False, True])
def test_each_stage_of_each_scan_shows_with_its_log_and_its_edge(site, server, monkeypatch, is_brief):
    if is_brief:
        make_tasks_brief(monkeypatch)
    expected = {name: pose.tolist() for name, pose in align(site.incoming).poses.items()}
    export(np.eye(3), site.incoming / "tiny.laz")
    site.configure(threads=1, merge="all.laz")
    fail_calls(monkeypatch, stages, "normals", {0, 1} if is_brief else {0})
    fail_calls(monkeypatch, PairJob, "run", {1})
    run_id = run_job(site.job, return_state=True).state_details.flow_run_id
    assert site.poses() == expected

    runs = server.task_runs(run_id)
    logged = {log.task_run_id for log in server.client.read_logs(LogFilter(flow_run_id={"any_": [run_id]}))}
    graph = dict(server.client.request("GET", f"/flow_runs/{run_id}/graph-v2").json()["nodes"])
    parents = {node["label"]: {graph[one["id"]]["label"] for one in node["parents"]} for node in graph.values()}
    for name in expected:
        for stage in (*STAGES, "export"):
            run = runs[f"{stage} {name}"]
            assert (run.state.is_completed(), run.id in logged, run.start_time < run.end_time) == (True, True, True)
        for before, stage in pairwise(STAGES):
            assert parents[f"{stage} {name}"] == {f"{before} {name}"}
        assert {parent.split()[0] for parent in parents[f"export {name}"]} == {"adjust"}
    assert (runs["load tiny.laz"].state.is_failed(), runs["load tiny.laz"].run_count) == (True, 1)
    assert sorted(name.split()[0] for name, run in runs.items() if run.run_count > 1) == ["normals", "register"]
    states = {name: len(server.client.read_task_run_states(run.id)) for name, run in runs.items()}
    assert (states["load station_1.laz"], states["export all.laz"]) == (1 if is_brief else 3, 3)


def test_brief_tasks_and_their_warnings_show_while_others_still_run(site, server, monkeypatch, caplog):
    make_tasks_brief(monkeypatch)
    monkeypatch.setattr(brief, "REPORT_EVERY_SECONDS", 0)
    shown = {}

    def shown_load():
        runs = server.client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [flow_run.get_id()]}))
        shown.update({run.id: run.name for run in runs})
        return "load station_1.laz" in shown.values()

    def warned_of():
        warnings = LogFilter(flow_run_id={"any_": [flow_run.get_id()]}, level={"ge_": logging.WARNING})
        return {shown.get(log.task_run_id) for log in server.client.read_logs(warnings) if log.message == "100% odd"}

    def load(*given, **named):
        loaded = real_load(*given, **named)
        loaded.summary.warnings.append("100% odd")
        return loaded

    def downsample(*given):
        site.wait_for(lambda: shown_load() and "load station_1.laz" in warned_of(), seconds=60)
        raise KeyboardInterrupt

    real_load = references.load
    monkeypatch.setattr(references, "load", load)
    monkeypatch.setattr(stages, "downsample", downsample)
    with pytest.raises(KeyboardInterrupt):
        run_job(site.job)
    assert "100% odd" in caplog.text


def test_brief_tasks_need_neither_their_reports_accepted_nor_their_stages_kept(site, monkeypatch, caplog):
    make_tasks_brief(monkeypatch)
    monkeypatch.setattr(brief_reports, "_completed_event", lambda *_: {"event": None})
    monkeypatch.setattr(store.Store, "fetch_in_memory", forgetful(store.Store.fetch_in_memory))
    run_job(site.job)
    assert site.poses() == {name: pose.tolist() for name, pose in align(site.incoming).poses.items()}
    assert "finished tasks may be missing from Prefect's UI" in caplog.text


def forgetful(fetch):
    def fetch_and_forget(cache, key, compute):
        value = fetch(cache, key, compute)
        assert not list(cache.folder.glob(f"{key}*"))
        cache.discard(key)
        return value

    return fetch_and_forget


@needs_two_cores
def test_two_scans_are_in_the_same_stage_at_once(site, monkeypatch):
    site.add(3)
    site.configure(threads=2)
    real, meeting, numbers = stages.downsample, threading.Barrier(2, timeout=30), iter(range(10_000))

    def downsample(*given):
        if next(numbers) < 2:
            meeting.wait()
        return real(*given)

    monkeypatch.setattr(stages, "downsample", downsample)
    assert all(scan.placed for scan in run_job(site.job).scans)


@needs_two_cores
def test_a_batch_that_is_done_takes_over_the_pairs_behind_a_slow_one(site, monkeypatch):
    site.add(3, 4)
    site.configure(threads=2)
    real_register, real_run, first_round, overtaken = TaskWorkers.register, PairJob.run, [], threading.Event()

    def register(workers, jobs):
        first_round[:] = first_round or jobs
        return real_register(workers, jobs)

    def run(job, *given):
        if job is first_round[0]:
            assert overtaken.wait(60)
        elif job is first_round[1]:
            overtaken.set()
        return real_run(job, *given)

    monkeypatch.setattr(TaskWorkers, "register", register)
    monkeypatch.setattr(PairJob, "run", run)
    assert all(scan.placed for scan in run_job(site.job).scans)
    assert len(first_round) >= 4  # so the first two were in one batch
