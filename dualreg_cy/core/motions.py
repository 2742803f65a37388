"""Small rigid motions as six numbers: a rotation vector in radians, and then a shift."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from .geometry import Floats, translation

_UNCHANGED = np.eye(6)


def pose_of(motions: Floats) -> Floats:
    """Converts one motion, or a stack of them, to 4×4 matrices."""
    poses = np.zeros((*motions.shape[:-1], 4, 4))
    poses[..., :3, :3] = Rotation.from_rotvec(motions[..., :3]).as_matrix()
    poses[..., :3, 3], poses[..., 3, 3] = motions[..., 3:], 1
    return poses


def motions_of(poses: Floats) -> Floats:
    """Converts one 4×4 rigid matrix, or a stack of them, to motions."""
    return np.concatenate([Rotation.from_matrix(poses[..., :3, :3]).as_rotvec(), poses[..., :3, 3]], axis=-1)


def pose_about(pivot: Floats, turn: ArrayLike, shift: ArrayLike, scale: float = 1.0) -> Floats:
    """Returns the 4×4 matrix that turns and scales about `pivot`, and then shifts."""
    pose = np.eye(4)
    pose[:3, :3] = scale * Rotation.from_rotvec(turn).as_matrix()
    return translation(pivot + np.asarray(shift)) @ pose @ translation(-pivot)


def pivot_change(pivot: Floats) -> Floats:
    """Returns the 6×6 matrix that restates a gradient for turns about the origin as one for turns about `pivot`."""
    change, (x, y, z) = _UNCHANGED.copy(), pivot
    change[:3, 3:] = [0, z, -y], [-z, 0, x], [y, -x, 0]
    return change


def information_about(pivot: Floats, information: Floats) -> Floats:
    """Restates a 6×6 information matrix for turns about the origin as one for turns about `pivot`."""
    change = pivot_change(pivot)
    return change @ information @ change.T


def levelled(poses: Floats, pivots: Floats | None = None) -> Floats:
    """Takes the tilt out of each pose, and leaves its pivot in the source where it was. A reflection stays one."""
    hand = np.sign(np.linalg.det(poses))
    heading = np.arctan2(poses[:, 1, 0] - hand * poses[:, 0, 1], poses[:, 0, 0] + hand * poses[:, 1, 1])
    upright = np.tile(np.eye(4), (len(poses), 1, 1))
    upright[:, 0, 0], upright[:, 0, 1] = np.cos(heading), -hand * np.sin(heading)
    upright[:, 1, 0], upright[:, 1, 1] = np.sin(heading), hand * np.cos(heading)
    upright[:, :3, 3] = poses[:, :3, 3]
    if pivots is not None:
        upright[:, :3, 3] += np.einsum("nij,nj->ni", (poses - upright)[:, :3, :3], pivots)
    return upright
