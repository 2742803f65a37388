"""What many tests share."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import angle_deg, move
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.delivery.transaction import Delivery
from dualreg_cy.features.load import load
from dualreg_cy.io.writing import Placed
from dualreg_cy.report.survey import survey_report

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("DUALREG_DATA") or ROOT.parent / "shared" / "data")
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data is absent")


def motion(seed, shift=1.0):
    rng = np.random.default_rng(seed)
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_quat(rng.normal(size=4)).as_matrix()
    matrix[:3, 3] = rng.uniform(-shift, shift, 3)
    return matrix


def errors(found, truth, points):
    """Degrees, and the distance at the points' centre."""
    centre = np.nanmean(points, axis=0)
    return angle_deg(np.linalg.inv(truth) @ found), np.linalg.norm(move(centre, found) - move(centre, truth))


def assert_pose(found, truth, points, degrees, distance):
    angle, offset = errors(found, truth, points)
    assert angle < degrees, (angle, offset)
    assert offset < distance, (angle, offset)


def assert_survey(poses, truth, degrees=0.03, distance=0.005):
    """`poses` by name, `truth` by path. Any common frame will do."""
    true = {path.name: pose for path, pose in truth.items()}
    first = next(iter(poses))
    for name, pose in poses.items():
        found = np.linalg.inv(poses[first]) @ np.array(pose)
        assert_pose(found, np.linalg.inv(true[first]) @ true[name], np.zeros((1, 3)), degrees, distance)


def command(name):
    return str(Path(sys.executable).with_name(name))


def placed_scan(cloud, part, transform, name=None):
    scan = ScanSource.of(cloud, "the cloud")
    return Placed(replace(scan, part=part, name=name or scan.name), transform)


def loaded(cloud, **options):
    return load(ScanSource.of(cloud, "cloud"), **options)


def report_of(survey):
    return survey_report(survey, {}, None, [], [], [])


def deliver_text(path, text):
    with Delivery([]) as delivery:
        delivery.write_text(path, text)
        return delivery.commit()


def visible_files(folder):
    """The bytes of each file under a folder that is not hidden, by its path from there."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path.as_posix(): (folder / path).read_bytes() for path in paths if not path.as_posix().startswith(".")}


def assert_kept(old, new):
    """`new` may have more keys, at any depth."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_kept(value, new[key])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair)
    else:
        assert new == old
