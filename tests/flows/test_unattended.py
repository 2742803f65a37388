"""The real parts, as processes: schedules, workers, kills and Dask."""

import io
import os
import re
import shutil
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
from PIL import Image
from prefect.client.schemas.filters import DeploymentFilter
from prefect.deployments import run_deployment

from dualreg_cy import align, export, read_cloud
from prefect_dualreg import run_job
from prefect_dualreg.serving.server import free_port
from tests.support import ROOT, command

FLOW, PREFECT, DASK = command("dualreg-flow"), command("prefect"), command("dask")


def library_poses(site):
    return {name: pose.tolist() for name, pose in align(site.incoming).poses.items()}


def test_run_needs_no_server_and_has_the_commands_statuses(site):
    (site.incoming / "empty.laz").touch()
    with site.running(FLOW, "run", site.job) as process:
        log = Path(process.log)
        site.wait_for((site.output / ".dualreg/lock").exists, step=0.01)
        url = re.search(r"temporary server on (http://[\d.:]+)", log.read_text())[1]
        answer = httpx.post(f"{url}/api/flows/filter", headers={"Origin": "http://127.0.0.1:1"}, trust_env=False)
        assert (answer.status_code, answer.headers.get("access-control-allow-origin")) == (401, None)
        assert (process.wait(240), len(site.stamps())) == (1, 3), log.read_text()
    assert not re.findall("Traceback|Unauthorized|View at", log.read_text())
    site.configure(ouput="x")
    done = subprocess.run([FLOW, "run", site.job], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


@pytest.mark.parametrize(("ending", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)])
def test_run_on_local_dask_has_one_server_and_leaves_no_process(site, ctrl_c, ending, status):
    site.configure(runner="dask")
    with site.running(FLOW, "run", site.job) as process:
        site.wait_for(lambda: site.cached("load"), step=0.01)
        started = process.children(recursive=True)
        assert sum("server" in " ".join(one.cmdline()) for one in started) == 1
        own_group = [one for one in started if os.getpgid(one.pid) == os.getpgid(process.pid)]
        try:
            for one in [process, *own_group] if ending == signal.SIGINT else [process]:  # as a terminal sends Ctrl-C
                one.send_signal(ending)
            assert process.wait(90) == status, Path(process.log).read_text()
            site.wait_for(lambda: not any(map(is_alive, started)), seconds=90)
        finally:
            for one in filter(is_alive, started):
                one.kill()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_serve_starts_and_stops_a_server_of_its_own(site):
    site.configure(schedule={"cron": "0 2 1 1 *", "timezone": "Europe/Zurich"})
    with site.running(FLOW, "serve", site.job) as process:
        site.wait_for(lambda: "being served" in Path(process.log).read_text())
        port = int(re.search(r"UI is at http://127\.0\.0\.1:(\d+)", Path(process.log).read_text())[1])
        socket.create_connection(("127.0.0.1", port)).close()
        process.terminate()
        process.wait(60)
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))


def test_served_job_fires_twice_takes_in_a_new_scan_and_shows_in_the_ui(site, server, page):
    site.configure(name="site-a", schedule={"interval": 5})

    def completed():
        runs = server.client.read_flow_runs(deployment_filter=DeploymentFilter(name={"any_": ["site-a"]}))
        return sorted((run for run in runs if run.state.is_completed()), key=lambda run: run.start_time)

    with site.running(FLOW, "serve", site.job, PREFECT_RUNNER_POLL_FREQUENCY="1"):
        first = site.wait_for(completed, step=1)[0]
        assert len(site.poses()) == 3
        site.add(3)
        site.wait_for(lambda: len(site.poses()) == 4 and len(completed()) > 1, step=1)
    stages = {name.split()[0] for name in server.task_runs(first.id) if "station_2.laz" in name}
    assert stages == {"load", "downsample", "normals", "features", "register", "adjust", "export"}
    assert first.name == "site-a"

    ui = f"{server.url.removesuffix('/api')}/v2"
    page.goto(f"{ui}/runs/flow-run/{first.id}")
    graph = page.locator("canvas").first
    site.wait_for(lambda: green_share(graph.screenshot()) > 0.002, seconds=60, step=1)
    query = {"artifacts": {"flow_run_id": {"any_": [str(first.id)]}}}
    artifacts = {one["key"]: one["id"] for one in server.client.request("POST", "/artifacts/filter", json=query).json()}
    for kind, shown in (
        ("summary", "text=3 of 3 scans placed"),
        ("summary", f"text={(site.output / 'report.html').as_uri()}"),
        ("summary", "text=residuals are typically"),
        ("links", "td:has-text('station_2.laz')"),
        ("plan", "img[src^='data:image/png']"),
    ):
        page.goto(f"{ui}/artifacts/artifact/{artifacts[f'site-a-{kind}']}")
        page.locator(shown).first.wait_for(state="attached")


def green_share(png):
    """Completed tasks are drawn as green boxes."""
    red, green, blue = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"), int).transpose(2, 0, 1)
    return (green > np.maximum(red, blue) + 40).mean()


def test_deployment_runs_on_a_process_worker(site, server):
    shutil.copy(ROOT / "flows/prefect.yaml", site.folder)
    server.client.create_deployment(server.client.create_flow(run_job), "nightly", concurrency_limit=1)
    for arguments in (["work-pool", "create", "dualreg", "--type", "process"], ["deploy", "--name", "nightly"]):
        subprocess.run(
            [PREFECT, "--no-prompt", *arguments],
            cwd=site.folder,
            env=os.environ | {"DUALREG_JOB": str(site.job)},
            check=True,
        )
    assert server.client.read_deployment_by_name("dualreg-job/nightly").global_concurrency_limit is None
    run = run_deployment("dualreg-job/nightly", timeout=0)
    with site.running(PREFECT, "worker", "start", "--pool", "dualreg", "--run-once"):
        site.wait_for(lambda: server.client.read_flow_run(run.id).state.is_final(), step=1)
    assert server.client.read_flow_run(run.id).state.is_completed()
    assert site.poses() == library_poses(site)


def test_a_run_killed_in_each_stage_resumes_to_the_same_poses(site, server):
    site.add(3, 4)
    signs = [f".dualreg/cache/{kind}-*" for kind in ("load", "downsample", "normals", "features", "link", "measure")]
    expected = library_poses(site)
    for sign in [*signs, ".*.dualreg-part/files/new/*"]:
        shutil.rmtree(site.output, ignore_errors=True)
        with site.running(FLOW, "run", site.job):
            site.wait_for(lambda sign=sign: any(site.output.glob(sign)), step=0.001)
        assert not (site.output / ".dualreg/state.json").exists()
        for cloud in site.output.glob("*.laz"):
            assert len(read_cloud(cloud)) == len(read_cloud(site.incoming / cloud.name))
        run_job(site.job)
        assert site.poses() == expected, sign
        assert not list(site.output.rglob("*-part"))


def test_local_dask_equals_the_library(site, server):
    site.configure(runner="dask")
    export(read_cloud(site.paths[0]).points[:5], site.incoming / "tiny.laz")
    run = subprocess.run([FLOW, "run", site.job], capture_output=True, text=True)
    assert run.returncode == 1, run.stderr
    assert site.poses() == library_poses(site)
    assert "too few points" in site.report()["scans"][-1]["reason"]
    assert "too few points" in run.stderr
    assert not re.findall(r"INFO +\| (?:Task run|distributed).*|Traceback", run.stderr), run.stderr


def test_dask_cluster_equals_the_library_though_a_worker_is_killed(site, server):
    site.add(3, 4)
    address = f"tcp://127.0.0.1:{free_port()}"
    site.configure(runner=address)
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [DASK, "worker", address, "--nthreads", "1", "--no-nanny", *quiet]
    with (
        site.running(DASK, "scheduler", "--port", address.rpartition(":")[2], *quiet),
        site.running(*worker),
        site.running(*worker) as victim,
    ):
        with site.running(FLOW, "run", site.job) as run:
            site.wait_for(lambda: run.poll() is not None, step=0.5)
        assert (run.returncode, site.poses()) == (0, library_poses(site))
        shutil.rmtree(site.output)
        with site.running(FLOW, "run", site.job) as run:
            site.wait_for(lambda: site.cached("link"), step=0.005)
            victim.kill()
            site.wait_for(lambda: run.poll() is not None, step=0.5)
    assert (run.returncode, site.poses()) == (0, library_poses(site))
