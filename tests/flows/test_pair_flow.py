import json
import shutil

import numpy as np
import pytest
from prefect import flow, task

from dualreg_cy import Cloud, InputError, Matches, export, read_cloud, register
from dualreg_cy.core.geometry import move
from prefect_dualreg import NotGoodError, register_pair, tasks
from tests.support import DATA, assert_pose, needs_data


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


def test_export_refuses_a_source_that_was_replaced_but_not_one_that_was_touched(server, survey, tmp_path):
    target, first, second = list(survey)[:3]
    source = shutil.copy(first, tmp_path / "source.laz")

    @flow
    def replacing():
        pair = tasks.register(tasks.load(source), tasks.load(target))
        for content, output in ((first, "same.laz"), (second, "other.laz")):
            shutil.copy(content, source)
            tasks.export(pair, tmp_path / output)

    with pytest.raises(InputError, match="changed since it was registered"):
        replacing()
    assert {path.name for path in tmp_path.glob("*.laz")} == {"source.laz", "same.laz"}


@task
def crop(scan):
    cloud = scan.cloud
    return Cloud(cloud.points[np.linalg.norm(cloud.points, axis=1) < 35], crs="EPSG:32632", name=cloud.name)


@pytest.mark.parametrize("cropped", [False, True])
def test_mapped_tasks_with_a_users_own_between_them(server, survey, tmp_path, cropped):
    target, source = list(survey)[:2]

    @flow
    def own(paths):
        loaded = tasks.load.map(crop.map(tasks.load.map(paths)) if cropped else paths)
        pair = tasks.register.submit(*tasks.features.map(tasks.normals.map(tasks.downsample.map(loaded))))
        return tasks.export.submit(pair, tmp_path / "out.laz").result()

    state = own([source, target], return_state=True)
    report, written = state.result(), read_cloud(tmp_path / "out.laz")
    assert_pose(
        np.array(report.transform), np.linalg.inv(survey[target]) @ survey[source], np.zeros((1, 3)), 0.03, 0.005
    )
    assert (len(written) < len(read_cloud(source)), written.crs is not None) == (cropped, cropped)
    parents = server.parents(state.state_details.flow_run_id)
    register = f"register {source.name} + {target.name}"
    assert parents[register] == {f"features {source.name}", f"features {target.name}"}
    assert parents[f"export {source.name}"] == {register}
    assert f"downsample {source.name}" in parents[f"normals {source.name}"]
    # Each scan was thinned at its own scale, so the pair's scale is a step that shows.
    assert sum(name == f"features {source.name}" for name in server.task_names(state.state_details.flow_run_id)) == 2
    assert any("this pair needs a voxel of" in line for line in server.log_lines(state.state_details.flow_run_id))


def test_export_spares_the_files_behind_a_users_own_clouds(server, survey, tmp_path):
    raw = [shutil.copy(path, tmp_path) for path in list(survey)[:2]]

    @flow
    def own():
        clouds = [Cloud(tasks.load(path).cloud.points[::2]) for path in raw]
        pair = tasks.register(*(tasks.load(cloud, tmp_path / "cache") for cloud in clouds))
        for path in raw:
            with pytest.raises(InputError, match="would destroy the input"):
                tasks.export(pair, path, force=True)
        return [tasks.export(pair, tmp_path / "out.laz", force=True).output for _ in range(2)]

    assert own() == [str(tmp_path / "out.laz")] * 2
    assert all((tmp_path / path.name).read_bytes() == path.read_bytes() for path in list(survey)[:2])


def test_arrays_can_be_loaded_and_stages_at_one_scale_are_not_run_again(server, town_pair):
    @flow
    def own():
        scans = [
            tasks.features(tasks.normals(tasks.downsample(tasks.load(points), voxel_size=0.8)))
            for points in town_pair[:2]
        ]
        return tasks.register(*scans).transform

    state = own(return_state=True)
    assert np.array_equal(state.result(), register(*town_pair[:2], voxel_size=0.8).transform)
    names = server.task_names(state.state_details.flow_run_id)
    subjects = [
        [name.removeprefix(stage) for name in names if name.startswith(stage)] for stage in ("load ", "features ")
    ]
    assert sorted(subjects[0]) == sorted(subjects[1])
    assert len(subjects[1]) == len(set(subjects[1])) == 2


def test_files_of_one_name_are_told_apart_and_logs_give_reasons(server, survey, tmp_path):
    paths = [export(path, tmp_path / folder / "scan.laz") for folder, path in zip("ab", survey, strict=False)]

    @flow
    def own():
        tasks.export(tasks.register(*(tasks.downsample(tasks.load(path), voxel_size=0.5) for path in paths)))
        tasks.normals(tasks.load(Cloud(read_cloud(paths[0]).points, sensor=[0, 0, 0], name="levelled")))

    run_id = own(return_state=True).state_details.flow_run_id
    assert "register a/scan.laz + b/scan.laz" in server.task_names(run_id)
    log = "\n".join(server.log_lines(run_id))
    for words in ("for a voxel of 0.5", "because no output was given", "levelled: the scanner's position is known"):
        assert words in log


def test_a_wrong_kind_of_argument_names_the_stage(server, survey):
    @flow
    def own(path):
        scan = tasks.load(path)
        for stage, arguments, message in [
            (tasks.downsample, [path], "downsample: `scan` must be what `load`.*got str"),
            (tasks.downsample, [scan, np.eye(3)], "downsample: `partner`.*got ndarray"),
            (tasks.normals, [scan.cloud], "normals: `scan`.*got Cloud"),
            (tasks.features, [None], "features: `scan`.*got NoneType"),
            (tasks.register, [scan, path], "register: `target`.*got str"),
            (tasks.export, [scan], "export: `pair` must be what `register` returns, got a scan"),
        ]:
            with pytest.raises(InputError, match=message):
                stage(*arguments)

    own(str(next(iter(survey))))


@pytest.mark.parametrize(("error", "calls"), [(OSError(5, "Input/output error"), 2), (InputError("bad"), 1)])
def test_io_errors_are_retried_and_bad_input_is_not(server, survey, monkeypatch, error, calls):
    real, seen = tasks.with_checksum, []

    def fails_once(path):
        seen.append(path)
        if len(seen) == 1:
            raise error
        return real(path)

    monkeypatch.setattr(tasks, "with_checksum", fails_once)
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


def test_the_pair_flow_takes_a_unit_and_a_crs(server, survey, tmp_path):
    target, source = list(survey)[:2]
    report = register_pair(source, target, tmp_path / "out.laz", unit="m", crs="EPSG:27700")
    assert (report.length_unit, report.settings.unit) == ("metre", "m")
    assert read_cloud(tmp_path / "out.laz").crs.to_epsg() == 27700


def test_a_flow_takes_matches_of_the_users_own(server, survey):
    target, source = list(survey)[:2]
    points, true = read_cloud(source).points[::500], np.linalg.inv(survey[target]) @ survey[source]
    report = register_pair(source, target, matches=Matches(points, move(points, true)))
    assert_pose(np.array(report.transform), true, points, 0.03, 0.005)
    with pytest.raises(InputError, match="matches"):
        register_pair(source, target, matches=Matches(points[:2], points[:2]))
