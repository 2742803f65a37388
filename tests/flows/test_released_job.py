"""A job whose first night was run by commit 3788538. See tests/released/README.md."""

import json
import shutil

import numpy as np

from dualreg_cy import read_cloud
from prefect_dualreg import run_job
from tests.support import ROOT, assert_pose

STORED = ROOT / "tests/released/3788538"


def test_second_night_takes_a_new_scan_and_keeps_the_delivered_poses(server, tmp_path):
    site = shutil.copytree(STORED / "site", tmp_path / "site")
    first = json.loads((site / "registered/report.json").read_bytes())
    delivered = {scan["name"]: scan["transform"] for scan in first["scans"]}
    (site / "registered/report.json").unlink()  # the poses must come from the state
    shutil.copy(STORED / "station_4.laz", site / "incoming")

    report = run_job(site / "job.yaml")

    poses = {scan.name: scan.transform for scan in report.scans}
    new = np.array(poses.pop("station_4.laz"))
    assert poses == delivered
    assert {scan.name for scan in report.scans if scan.held} == delivered.keys()
    assert report.reference == first["reference"]
    truth = json.loads((STORED / "truth.json").read_bytes())
    assert_pose(new, np.linalg.inv(truth["station_1.laz"]) @ truth["station_4.laz"], np.zeros((1, 3)), 0.5, 0.1)
    for name, pose in delivered.items():
        expected = read_cloud(site / "incoming" / name).points @ np.array(pose)[:3, :3].T + np.array(pose)[:3, 3]
        np.testing.assert_allclose(read_cloud(site / "registered" / name).points, expected, rtol=0, atol=1e-3)
    for name in ("all.laz", "registered/station_4.laz", "registered/report.json", "registered/report.html"):
        assert (site / name).is_file()
