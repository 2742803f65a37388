"""A job does only what is new, and mends what is damaged."""

import shutil
import threading
import time

import numpy as np
import pytest
from filelock import FileLock

from dualreg_cy import InputError, align, export, read_cloud
from dualreg_cy.core.geometry import move
from prefect_dualreg import NotGoodError, align_survey, run_job
from tests.support import ROOT, assert_survey, motion

pytestmark = pytest.mark.usefixtures("server")


def test_flow_equals_the_library(site):
    report = align_survey(
        scans=[str(path) for path in site.paths], output=str(site.output), reference=site.paths[0].name
    )
    expected = align(site.paths, site.paths[0]).poses
    assert {scan.name: scan.transform for scan in report.scans} == {
        name: pose.tolist() for name, pose in expected.items()
    }


def test_second_run_does_nothing(site, server):
    site.configure(merge="all.laz")
    run_job(site.job)
    poses, stamps, merged = site.poses(), site.stamps(), (site.folder / "all.laz").stat().st_mtime_ns
    state = run_job(site.job, return_state=True)
    assert (site.poses(), site.stamps(), (site.folder / "all.laz").stat().st_mtime_ns) == (
        poses,
        stamps,
        merged,
    )
    assert list(server.task_runs(state.state_details.flow_run_id)) == ["find scans in job"]


def test_new_changed_and_removed_scans_keep_the_frame(site):
    run_job(site.job)
    first, reference, links = site.poses(), site.report()["reference"], site.cached("link")
    tried = site.tried()
    site.add(3)
    newcomer = run_job(site.job).scans[3].sha256
    assert all(newcomer in one for one in site.tried() - tried)
    assert (len(site.cached("link") - links), len(site.cached("features"))) == (len(site.tried() - tried), 4)
    assert site.poses()[reference] == first[reference]

    changed = next(path for path in site.paths[:3] if path.name != reference)
    export(changed, site.incoming / changed.name, motion(1))
    (site.incoming / reference).unlink()
    run_job(site.job)
    assert sorted(site.poses()) == sorted({path.name for path in site.paths[:4]} - {reference})
    np.testing.assert_allclose(site.poses()[changed.name] @ motion(1), first[changed.name], atol=0.01)
    delivered = read_cloud(site.output / changed.name).points
    assert np.abs(delivered - move(read_cloud(changed).points, site.poses()[changed.name] @ motion(1))).max() < 0.001


def test_delivered_scans_can_be_held(site):
    site.configure(hold_delivered=True)
    run_job(site.job)
    poses, stamps = site.poses(), site.stamps()
    site.add(3)
    run_job(site.job)
    assert site.poses().items() >= poses.items()
    assert site.stamps().items() > stamps.items()
    assert_survey(site.poses(), site.truth)


def test_damaged_cache_and_outputs_are_rebuilt(site):
    run_job(site.job)
    poses, clouds = site.poses(), {path: path.read_bytes() for path in site.output.glob("*.laz")}
    for number, entry in enumerate(sorted(site.output.glob(".dualreg/cache/*"))):
        data = entry.read_bytes()
        entry.write_bytes([data[:100], data[:50] + b"x" + data[51:], b""][number % 3])
    first, second, _ = clouds
    first.unlink()
    second.write_bytes(clouds[second][:-1] + b"?")
    run_job(site.job)
    assert site.poses() == poses
    assert {path: path.read_bytes() for path in clouds} == clouds


def test_cache_is_bounded(site):
    site.configure(cache_gb=0.001)
    run_job(site.job)
    assert 0 < sum(path.stat().st_size for path in site.output.glob(".dualreg/cache/*")) <= 1e6


def test_bad_scans_end_in_a_state_to_alert_on_after_the_rest_is_exported(site):
    (site.incoming / "cut.laz").write_bytes(site.paths[4].read_bytes()[:20_000])
    export(np.eye(3), site.incoming / "tiny.laz")
    state = run_job(site.job, return_state=True)
    assert (state.is_failed(), state.name) == (True, "Unplaced")
    with pytest.raises(NotGoodError, match=r"cut\.laz, tiny\.laz"):
        state.result()
    assert sorted(site.stamps()) == [path.name for path in site.paths[:3]]
    assert ["truncated" in (scan["reason"] or "") for scan in site.report()["scans"]].count(True) == 1


def test_a_file_still_being_copied_is_left_for_the_next_run(site):
    site.configure(settle_seconds=1)
    done = threading.Event()

    def copy_slowly():
        with (site.incoming / "late.laz").open("wb", buffering=0) as stream:
            while not done.wait(0.05):
                stream.write(b"LASF")

    threading.Thread(target=copy_slowly).start()
    time.sleep(0.2)
    try:
        report = run_job(site.job)
    finally:
        done.set()
    assert len(report.scans) == 3
    assert any("late.laz is still being copied" in warning for warning in report.warnings)


def test_runs_never_overlap(site):
    (site.output / ".dualreg").mkdir(parents=True)
    with FileLock(site.output / ".dualreg/lock"), pytest.raises(InputError, match="another run"):
        run_job(site.job)


def test_outputs_are_not_fed_back_in_and_inputs_are_not_overwritten(site):
    site.configure(scans="**/*.laz")
    assert [len(run_job(site.job).scans) for _ in range(2)] == [3, 3]
    site.configure(output="incoming")
    with pytest.raises(InputError, match="would destroy the input"):
        run_job(site.job)


def test_state_of_version_1_opens_and_a_damaged_one_stops_the_job(site):
    state = site.output / ".dualreg/state.json"
    state.parent.mkdir(parents=True)
    shutil.copy(ROOT / "tests/released/3788538/site/registered/.dualreg/state.json", state)
    assert any("the frame is a new one" in warning for warning in run_job(site.job).warnings)
    state.write_text(state.read_text()[:-10])
    with pytest.raises(InputError, match=r"state\.json"):
        run_job(site.job)
