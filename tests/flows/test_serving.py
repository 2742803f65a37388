"""A schedule through power cuts, upgrades and neighbours, on real servers."""

import os
import re
import socket
import stat
import subprocess
import sys
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import psutil
import pytest
from filelock import FileLock
from prefect import get_client
from prefect.client.schemas.filters import DeploymentFilter
from prefect.client.schemas.objects import ConcurrencyLimitConfig
from prefect.flow_engine import run_flow
from prefect.settings import get_current_settings, temporary_settings
from prefect.states import Pending, Running, Scheduled

from dualreg_cy import align
from prefect_dualreg import run_job
from prefect_dualreg.job.lock import mark_dead_runs
from prefect_dualreg.job.model import read_job
from prefect_dualreg.serving.access import guarded, stored_password
from prefect_dualreg.serving.schedule import claim_deployment
from prefect_dualreg.serving.server import free_port
from tests.flows.conftest import Site
from tests.support import command

FLOW = command("dualreg-flow")
RARELY = {"cron": "0 2 1 1 *"}


def address(site, process):
    site.wait_for(lambda: "being served" in Path(process.log).read_text())
    assert re.search(r"next run is at \d{4}-.*\n.* open http://127.0.0.1:\d+/", Path(process.log).read_text())
    return re.search(r"UI is at (http://[\d.:]+)", Path(process.log).read_text())[1]


def is_listening(url):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", httpx.URL(url).port)) == 0


def test_a_site_resumes_after_a_power_cut_and_outlasts_its_neighbour(site, survey, tmp_path):
    (tmp_path / "north").mkdir()
    neighbour, home = Site(tmp_path / "north", survey), tmp_path / "home"
    site.configure(schedule={"interval": 2})
    neighbour.configure(schedule=RARELY)
    settings = {
        "PREFECT_HOME": str(home),
        "PREFECT_SERVER_API_PORT": str(free_port()),
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "1",
        "PREFECT_SERVER_UI_ENABLED": "false",  # copying its files takes seconds
    }
    with ExitStack() as stack:
        process = stack.enter_context(site.running(FLOW, "serve", site.job, **settings))
        site.wait_for((home / "dualreg-password").exists)  # it is starting, and the neighbour must wait its turn
        other = stack.enter_context(neighbour.running(FLOW, "serve", neighbour.job, **settings))
        site.wait_for((site.output / ".dualreg/running").exists, step=0.01)
        everything = [*process.children(recursive=True), process]
        site.wait_for(lambda: site.cached("load"), step=0.002)
        for one in everything:
            with suppress(psutil.NoSuchProcess):
                one.kill()
        assert not (site.output / "report.json").exists()
        dead, password = (site.output / ".dualreg/running").read_text(), (home / "dualreg-password").read_text()
        assert stat.S_IMODE((home / "dualreg-password").stat().st_mode) == 0o600

        process = stack.enter_context(site.running(FLOW, "serve", site.job, **settings))
        url, other_url = address(site, process), address(neighbour, other)
        stack.enter_context(temporary_settings({"api.url": f"{url}/api", "api.auth_string": password}))
        client = stack.enter_context(get_client(sync_client=True))

        def runs():
            return client.read_flow_runs(deployment_filter=DeploymentFilter(name={"any_": ["job"]}))

        crash = client.read_flow_run(dead).state
        assert crash.is_crashed()
        assert password not in Path(process.log).read_text()
        for origin, allowed in ((url, url), (other_url, None)):
            answer = httpx.post(f"{url}/api/deployments/filter", headers={"Origin": origin}, trust_env=False)
            assert (answer.status_code, answer.headers.get("access-control-allow-origin")) == (401, allowed)

        (other_server,) = (one for one in other.children() if "server" in one.cmdline())
        other.kill()
        try:
            neighbour.wait_for(lambda: not is_listening(other_url), seconds=60)
        finally:
            with suppress(psutil.NoSuchProcess):
                other_server.kill()
        stopped = datetime.now(UTC)
        site.wait_for(lambda: any(run.state.is_completed() and run.end_time > stopped for run in runs()), step=0.5)
        after_the_cut = [run for run in runs() if str(run.id) != dead]
        missed = sorted(run.state.name for run in after_the_cut if run.expected_start_time < crash.timestamp)
        deployments = {one.parameters["job_file"]: one for one in client.read_deployments()}

    assert missed == ["Cancelled"] * max(1, len(missed) - 1) + ["Completed"]
    assert site.poses() == {name: pose.tolist() for name, pose in align(site.incoming).poses.items()}
    assert len(site.stamps()) == 3
    assert deployments[str(site.job)].name == "job"
    assert deployments[str(neighbour.job)].name.startswith("job-north-")


def deployed(site, name, **more):
    site.configure(name=name, schedule=RARELY)
    return run_job.to_deployment(name, parameters={"job_file": str(site.job)}, **more).apply()


def test_a_deployment_that_an_earlier_version_left_stuck_carries_on(site, server):
    client, limit = server.client, ConcurrencyLimitConfig(limit=1, collision_strategy="CANCEL_NEW")
    deployment = deployed(site, "stuck", concurrency_limit=limit)

    def started():
        run = client.create_flow_run_from_deployment(
            deployment, state=Scheduled(scheduled_time=datetime.now(UTC) + timedelta(1))
        )
        client.set_flow_run_state(run.id, Pending())
        return client.read_flow_run(run.id)

    dead = started()
    assert started().state.is_cancelled()
    with site.running(FLOW, "serve", site.job) as process:
        site.wait_for(lambda: "being served" in Path(process.log).read_text())
        assert client.read_flow_run(dead.id).state.is_crashed()
        assert [started().state.name for _ in range(2)] == ["Pending"] * 2
        assert client.read_deployment_by_name("dualreg-job/stuck").schedules[0].schedule.cron == RARELY["cron"]


def test_a_live_run_is_left_alone_and_a_killed_one_is_marked_by_the_next(site, server):
    client, deployment = server.client, deployed(site, "worker")
    holder = client.create_flow_run_from_deployment(deployment, state=Running())
    (site.output / ".dualreg").mkdir(parents=True)
    (site.output / ".dualreg/running").write_text(str(holder.id))
    with FileLock(site.output / ".dualreg/lock"):
        mark_dead_runs(deployment, site.job, site.output)
        late = client.create_flow_run_from_deployment(deployment, state=Pending())
        assert run_flow(run_job, late, late.parameters, return_type="state").is_cancelled()
    assert client.read_flow_run(holder.id).state.is_running()
    run_job(site.job)
    assert client.read_flow_run(holder.id).state.is_crashed()


def test_a_name_passes_only_to_a_job_that_has_moved(site, server, tmp_path):
    def claim(folder):
        path = tmp_path / folder / "job.yaml"
        path.parent.mkdir(exist_ok=True)
        path.write_text("name: quarry\nscans: in\noutput: out\n")
        return claim_deployment(path, read_job(path))

    first, second = claim("a"), claim("b")
    assert (first[0], second[0][:9]) == ("quarry", "quarry-b-")
    server.client.pause_deployment(first[1])
    assert [claim("a"), claim("b")] == [first, second]
    assert claim("c")[0].startswith("quarry-c-")
    (tmp_path / "a/job.yaml").unlink()
    assert [claim("b"), claim("moved")] == [second, first]


@pytest.mark.parametrize("setting", ["api.auth_string", "server.api.auth_string"])
def test_a_users_own_password_and_origins_stand(setting):
    with temporary_settings({setting: "own:word", "server.api.cors_allowed_origins": "http://127.0.0.1:1"}):
        assert stored_password()[0] == "own:word"
        with guarded("new:word", ["http://127.0.0.1:2"]):
            found = get_current_settings()
    assert {one.auth_string.get_secret_value() for one in (found.api, found.server.api)} == {"own:word"}
    assert found.server.api.cors_allowed_origins == "http://127.0.0.1:1"


@pytest.mark.parametrize(("asked", "given"), [(None, "false"), ("true", "true")])
def test_our_servers_report_no_usage_unless_the_user_asks(asked, given):
    environment = {name: value for name, value in os.environ.items() if "ANALYTICS" not in name}
    program = """if True:
        import os, subprocess
        from prefect_dualreg.serving import server

        def show(command, env, **_):
            print(env["PREFECT_SERVER_ANALYTICS_ENABLED"], flush=True)
            os._exit(0)

        subprocess.Popen = show
        server.local_server(1).__enter__()
    """
    environment |= {"PREFECT_SERVER_ANALYTICS_ENABLED": asked} if asked else {}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout.strip().lower() == given
