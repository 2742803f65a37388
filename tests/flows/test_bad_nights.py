"""Nights on which scans or their storage are not all there."""

import errno
import os
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest

from dualreg_cy import export, read_cloud
from dualreg_cy.steps import scan_steps
from prefect_dualreg import run_job
from prefect_dualreg.job import inbox
from tests.support import visible_files

pytestmark = pytest.mark.usefixtures("server")


def test_held_scans_keep_their_poses_and_files_through_bad_nights(site, monkeypatch):
    site.add(3)
    site.configure(hold_delivered=True, scans="incoming", reference="station_1.laz")
    run_job(site.job)
    poses, stamps = site.poses(), site.stamps()
    reference, absent, copying, _ = (site.incoming / name for name in poses)

    reference.write_bytes(b"")
    absent.unlink()
    export(site.paths[4], absent.with_suffix(".las"))  # a newcomer with the absent scan's stem
    with monkeypatch.context() as patch:
        patch.setattr(inbox, "_still_being_copied", lambda *_: {copying})
        assert run_job(site.job, return_state=True).name == "Unplaced"
    lacking = {scan["name"]: (scan["placed"], scan["output"]) for scan in site.report()["scans"] if scan["absent"]}
    assert lacking == {path.name: (True, path.name) for path in (reference, absent, copying)}
    assert (site.report()["stale"], site.stamps().items() > stamps.items()) == ([], True)
    poses |= site.poses()

    site.add(0, 1)
    report = run_job(site.job)
    assert (site.poses(), report.stale) == (poses, [])
    assert all(scan.held for scan in report.scans)
    assert site.stamps().items() > stamps.items()


def test_the_frame_returns_with_its_scans_after_a_night_without_any(site):
    site.configure(hold_delivered=True)
    run_job(site.job)
    poses = site.poses()
    clouds = {name: (site.output / name).read_bytes() for name in poses}
    for name in poses:
        (site.incoming / name).unlink()
    site.add(3)
    assert "the frame is a new one" in run_job(site.job).warnings[0]
    assert list(site.stamps()) == ["station_4.laz"]  # the others lie in another frame
    assert {name: (site.output / "superseded/1" / name).read_bytes() for name in clouds} == clouds
    site.add(0, 1, 2)
    assert "the frame is theirs again" in run_job(site.job).warnings[0]
    assert site.poses().items() > poses.items()
    assert {name: (site.output / name).read_bytes() for name in clouds} == clouds


def test_a_held_scan_keeps_its_output_while_its_namesake_is_absent(site):
    for folder, path in zip("ab", site.paths, strict=False):
        (site.folder / folder).mkdir()
        shutil.copy(path, site.folder / folder / "scan.laz")
    site.configure(hold_delivered=True, scans=["a", "b"])
    run_job(site.job)
    stamps, aside = site.stamps(), (site.folder / "b/scan.laz").rename(site.folder / "aside")
    assert ([scan.output for scan in run_job(site.job).scans], site.stamps()) == (sorted(stamps), stamps)
    aside.rename(site.folder / "b/scan.laz")
    assert (run_job(site.job).stale, site.stamps()) == ([], stamps)


def test_a_share_that_drops_while_scans_are_listed_and_read_is_retried(site, server, monkeypatch):
    real_stat, real_load, outages = os.stat, scan_steps.load, ["listing"]

    def stat(path, **named):
        if outages and not isinstance(path, int) and Path(path) == site.incoming:
            raise OSError(errno.ESTALE, outages.pop())
        return real_stat(path, **named)

    def load(path, *given, **named):
        """The share is unmounted for the first try."""
        if not (site.folder / "dropped").exists():
            (site.folder / "dropped").touch()
            site.incoming.rename(site.folder / "away")
        return real_load(path, *given, **named)

    def mount_again():
        if (site.folder / "away").exists():
            (site.folder / "away").rename(site.incoming)
        return True

    site.configure(threads=1)
    monkeypatch.setattr(os, "stat", stat)
    monkeypatch.setattr(scan_steps, "load", load)
    monkeypatch.setattr("prefect_dualreg.job.task_runner.has_retries_left", mount_again)
    state = run_job(site.job, return_state=True)
    runs = server.task_runs(state.state_details.flow_run_id)
    assert (state.name, len(site.poses())) == ("Completed", 3)
    assert sorted(name.split()[0] for name, run in runs.items() if run.run_count == 2) == ["find", "load"]


def test_a_delivered_scan_checks_nothing_and_a_new_crs_only_relabels(site):
    (site.incoming / "station_3.laz").unlink()
    reports = []
    for crs in (27700, "EPSG:7405"):
        site.configure(hold_delivered=True, reference="station_1.laz", unit="m", crs=crs)
        reports.append(run_job(site.job))
        assert not any(scan.checked for scan in reports[-1].scans)
        assert "station_2.laz is unchecked" in " ".join(reports[-1].advice)
    assert reports[0].scans[1].transform == reports[1].scans[1].transform
    assert read_cloud(site.output / "station_2.laz").crs.to_epsg() == 7405


def test_an_absent_held_scan_stays_in_the_merge_until_it_is_excluded(site):
    site.configure(hold_delivered=True, merge="all.laz")
    run_job(site.job)
    before = np.sort(read_cloud(site.folder / "all.laz").points, axis=0)
    (site.incoming / "station_2.laz").unlink()
    for _ in range(2):
        assert [scan.name for scan in run_job(site.job).scans if scan.absent] == ["station_2.laz"]
        np.testing.assert_allclose(np.sort(read_cloud(site.folder / "all.laz").points, axis=0), before, 0, 0.001)
    site.configure(hold_delivered=True, merge="all.laz", exclude="station_2")
    assert run_job(site.job).stale == ["superseded/1/station_2.laz"]
    assert len(read_cloud(site.folder / "all.laz")) < len(before)


def test_an_unreadable_held_scan_stays_in_the_merge_under_its_number(site):
    site.configure(hold_delivered=True, merge="all.laz")
    run_job(site.job)
    (broken := site.incoming / "station_2.laz").write_bytes(broken.read_bytes()[:5000])
    assert run_job(site.job, return_state=True).name == "Unplaced"
    report, merged = site.report(), laspy.read(site.folder / "all.laz")
    assert [(scan["placed"], scan["absent"]) for scan in report["scans"]] == [(True, False)] * 2 + [(True, True)]
    assert not any(finding["kind"] == "unplaced" for finding in report["findings"])
    for number, scan in enumerate(report["scans"], 1):
        delivered = read_cloud(site.output / scan["output"]).points
        np.testing.assert_allclose(merged.xyz[merged.point_source_id == number], delivered, 0, 0.001)


@pytest.mark.parametrize("has_record", [True, False])
def test_an_absent_scan_whose_cloud_was_overwritten_is_unplaced_until_it_returns(site, has_record):
    site.configure(hold_delivered=True, merge="all.laz", reference="station_1.laz")
    first, raw = run_job(site.job), (site.incoming / "station_2.laz").read_bytes()
    (site.incoming / "station_2.laz").replace(site.output / "station_2.laz")
    if not has_record:
        (site.output / ".dualreg/written.json").unlink()
    for _ in range(2):
        assert run_job(site.job, return_state=True).name == "Unplaced"
        assert list(site.poses()) == sorted(site.stamps()) == ["station_1.laz", "station_3.laz"]
        assert set(laspy.read(site.folder / "all.laz").point_source_id) == {1, 2}
    assert (site.output / "superseded/1-complete/station_2.laz").read_bytes() == raw
    site.add(1)
    assert run_job(site.job).scans[1].transform == first.scans[1].transform


def test_an_absent_scans_cloud_with_no_checksum_is_held_and_leaves_with_its_frame(site):
    site.configure(hold_delivered=True, reference="station_1.laz")
    run_job(site.job)
    (site.output / ".dualreg/written.json").unlink()  # as in a folder that an earlier release wrote
    (site.incoming / "station_2.laz").unlink()
    assert [scan.name for scan in run_job(site.job).scans if scan.absent and scan.placed] == ["station_2.laz"]
    site.configure(hold_delivered=True, reference="station_3.laz")
    assert run_job(site.job).stale == ["superseded/1/station_2.laz"]


def test_a_kept_delivery_has_its_reused_and_absent_clouds(site):
    site.configure(hold_delivered=True, tolerance=0.05)
    run_job(site.job)
    passed, stamps = visible_files(site.output), site.stamps()
    (site.incoming / "station_2.laz").unlink()
    (site.incoming / "empty.laz").touch()
    for _ in range(2):
        assert run_job(site.job, return_state=True).name == "Unplaced"
    assert (visible_files(site.output / "superseded/1-passed"), site.stamps()) == (passed, stamps)


def test_an_edited_cloud_is_kept_and_nothing_in_the_folder_names_the_users_folders(site):
    (site.incoming / "empty.laz").touch()
    site.configure(merge="registered/all.laz")
    run_job(site.job, return_state=True)
    delivered = (site.output / "station_2.laz").read_bytes()
    for _ in range(2):
        (site.output / "station_2.laz").write_bytes(delivered + b"classified")
        run_job(site.job, return_state=True)
        assert "kept as station_2.laz.replaced" in " ".join(site.report()["warnings"])
    assert [path.read_bytes() for path in site.output.glob("*.replaced*")] == [delivered + b"classified"]
    assert (site.output / "station_2.laz").read_bytes() == delivered
    files = [path for path in site.output.rglob("*") if path.is_file()]
    assert [path.name for path in files if site.folder.name.encode() in path.read_bytes()] == []


def test_a_full_cache_is_named_and_no_scan_is_blamed(site, monkeypatch):
    real = Path.open

    def open_on_full_disk(path, *given, **named):
        if path.suffix == ".stage-part":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, *given, **named)

    monkeypatch.setattr(Path, "open", open_on_full_disk)
    monkeypatch.setattr("prefect_dualreg.job.task_runner.has_retries_left", lambda: False)
    with pytest.raises(OSError, match="the cache cannot be written: No space left") as caught:
        run_job(site.job)
    assert (caught.value.filename, list(site.output.glob("[!.]*"))) == (str(site.output / ".dualreg/cache"), [])
