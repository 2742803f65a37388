"""What many tests share."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import angle_deg, move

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
