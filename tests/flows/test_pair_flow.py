import json

import numpy as np
import pytest
from prefect import flow

from dualreg_cy import InputError, export, read_cloud, register
from dualreg_cy.core.geometry import move
from prefect_dualreg import NotGoodError, register_pair, tasks
from tests.support import DATA, needs_data


def test_flow_equals_the_library_and_shows_its_six_stages(server, survey, tmp_path):
    target, source = list(survey)[:2]
    state = register_pair(source, target, tmp_path / "out.laz", return_state=True)
    assert state.result().transform == register(source, target).transform.tolist()
    expected = move(read_cloud(source).points, np.array(state.result().transform))
    np.testing.assert_allclose(read_cloud(tmp_path / "out.laz").points, expected, atol=0.00026, rtol=0)
    stages = {name.split()[0] for name in server.task_runs(state.state_details.flow_run_id)}
    assert stages == {"load", "downsample", "normals", "features", "register", "export"}


def test_a_pair_that_is_not_good_fails_and_writes_only_its_report(server, survey, tmp_path):
    target = next(iter(survey))
    mirrored = export(read_cloud(target).points * [1, -1, 1], tmp_path / "mirrored.laz")
    with pytest.raises(NotGoodError):
        register_pair(mirrored, target, tmp_path / "out.laz")
    assert not (tmp_path / "out.laz").exists()
    assert json.loads((tmp_path / "out.json").read_text())["verdict"] != "good"
    assert register_pair(mirrored, target, tmp_path / "out.laz", force=True).output
    assert (tmp_path / "out.laz").exists()


def test_tasks_work_in_a_users_flow_even_at_mismatched_scales(server, survey):
    @flow
    def own(source, target):
        scans = [tasks.features(tasks.normals(tasks.downsample(tasks.load(path)))) for path in (source, target)]
        return tasks.register(*scans).verdict

    assert own(*list(survey)[:2]) == "good"


@pytest.mark.parametrize(("error", "calls"), [(OSError(5, "Input/output error"), 2), (InputError("bad"), 1)])
def test_io_errors_are_retried_and_bad_input_is_not(server, survey, monkeypatch, error, calls):
    real, seen = tasks.checksum, []

    def fails_once(path):
        seen.append(path)
        if len(seen) == 1:
            raise error
        return real(path)

    monkeypatch.setattr(tasks, "checksum", fails_once)
    state = flow(lambda: tasks.load(next(iter(survey))), name="retry")(return_state=True)
    assert (len(seen), state.is_completed()) == (calls, calls == 2)


@needs_data
@pytest.mark.parametrize(
    "files",
    [("eth_facade/s1.laz", "eth_facade/s0.laz"), ("kitchen_dense/cloud_bin_4.ply", "kitchen_dense/cloud_bin_0.ply")],
)
def test_real_pairs(server, files, tmp_path):
    source, target = (DATA / "scans" / file for file in files)
    report = register_pair(str(source), str(target), str(tmp_path / "out.las"))
    assert report.transform == register(source, target).transform.tolist()
    assert len(read_cloud(tmp_path / "out.las")) == len(read_cloud(source))
