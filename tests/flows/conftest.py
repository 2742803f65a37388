import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil
import pytest
from prefect import flow, get_client, task
from prefect.client.schemas.filters import FlowRunFilter, LogFilter
from prefect.settings import PREFECT_API_URL, temporary_settings

from prefect_dualreg.serving.server import free_port, local_server


@flow
def _send_marker():
    task(lambda: None, name="marker")()


@pytest.fixture(scope="session")
def _server_url():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS", "1")
        patch.setenv("PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT", "false")
        with local_server(free_port()) as url:
            patch.undo()
            yield url


@pytest.fixture
def server(_server_url, monkeypatch):
    """A real `prefect server`, for this process and those it starts."""
    monkeypatch.setenv("PREFECT_API_URL", _server_url)
    with temporary_settings({PREFECT_API_URL: _server_url}), get_client(sync_client=True) as client:
        yield Server(_server_url, client)


class Server:
    def __init__(self, url, client):
        self.url, self.client = url, client

    def task_runs(self, flow_run_id):
        """By name. The server records tasks in order, so the run's are all there once a later one is."""
        marker, deadline = _send_marker(return_state=True).state_details.flow_run_id, time.monotonic() + 120
        while not any(run.state and run.state.is_final() for run in self._task_runs(marker)):
            assert time.monotonic() < deadline
            time.sleep(0.3)
        return {run.name: run for run in self._task_runs(flow_run_id)}

    def task_names(self, flow_run_id):
        self.task_runs(flow_run_id)
        return [run.name for run in self._task_runs(flow_run_id)]

    def parents(self, flow_run_id):
        """The edges of the graph that the UI draws, by the runs' names."""
        self.task_runs(flow_run_id)
        graph, parents = dict(self.client.request("GET", f"/flow_runs/{flow_run_id}/graph-v2").json()["nodes"]), {}
        for node in graph.values():
            parents.setdefault(node["label"], set()).update(graph[one["id"]]["label"] for one in node["parents"])
        return parents

    def log_lines(self, flow_run_id):
        """Of a finished run. Logs reach the server in batches, and the flow's own last line says that all are there."""
        own, deadline = LogFilter(flow_run_id={"any_": [flow_run_id]}), time.monotonic() + 120
        while True:
            logs = self.client.read_logs(own)
            if any(log.task_run_id is None and log.message.startswith("Finished in state") for log in logs):
                return [log.message for log in logs]
            assert time.monotonic() < deadline
            time.sleep(0.3)

    def _task_runs(self, flow_run_id):
        return self.client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [flow_run_id]}))


class Site:
    """A job's folder, with three of the survey's five scans to begin with."""

    def __init__(self, folder, truth):
        self.folder, self.truth, self.paths = folder, truth, list(truth)
        self.incoming, self.output, self.job = folder / "incoming", folder / "registered", folder / "job.yaml"
        self.incoming.mkdir()
        self.add(0, 1, 2)
        self.configure()

    def add(self, *numbers):
        for number in numbers:
            shutil.copy(self.paths[number], self.folder / "arriving")
            (self.folder / "arriving").replace(self.incoming / self.paths[number].name)

    def configure(self, **keys):
        self.job.write_text(json.dumps({"scans": "incoming/*.laz", "output": "registered", "settle_seconds": 0} | keys))

    def report(self):
        return json.loads((self.output / "report.json").read_text())

    def poses(self):
        return {scan["name"]: scan["transform"] for scan in self.report()["scans"] if scan["placed"]}

    def tried(self):
        return {tuple(one) for one in json.loads((self.output / ".dualreg/state.json").read_text())["tried"]}

    def stamps(self):
        return {path.name: path.stat().st_mtime_ns for path in self.output.glob("*.laz")}

    def cached(self, kind):
        return {path.name for path in self.output.glob(f".dualreg/cache/{kind}-*")}

    @contextmanager
    def running(self, *arguments, **environment):
        """A process, which is killed at the end with all that it started."""
        with (self.folder / f"{len(list(self.folder.glob('*.log')))}.log").open("w") as log:
            process = psutil.Popen(
                arguments, stdout=log, stderr=subprocess.STDOUT, env=os.environ | environment, cwd=self.folder
            )
        process.log = log.name
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for one in [*process.children(recursive=True), process]:
                    with suppress(psutil.NoSuchProcess):
                        one.kill()
            process.wait()

    def wait_for(self, condition, seconds=240, step=0.2):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, "\n".join(log.read_text()[-3000:] for log in self.folder.glob("*.log"))
            time.sleep(step)
        return found


@pytest.fixture
def site(tmp_path, survey):
    return Site(tmp_path, survey)
