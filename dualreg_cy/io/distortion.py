"""What a matrix does to a cloud's shape."""

import numpy as np

from dualreg_cy.core.geometry import Floats, is_rigid, nearest_rigid

from .crs.georeference import Georeference


def scale_of(transform: Floats) -> float:
    return float(np.cbrt(abs(np.linalg.det(transform[:3, :3]))))


def keeps_shape(transform: Floats) -> bool:
    return is_rigid(transform / scale_of(transform))


def split_off_pose(transform: Floats) -> tuple[Floats, Floats]:
    """A rigid pose, and what must be done to the points before it, about their origin: transform = pose @ stretch."""
    pose, stretch = nearest_rigid(transform), np.eye(4)
    stretch[:3, :3] = pose[:3, :3].T @ transform[:3, :3]
    return pose, stretch


def distortion_of(transform: Floats, source: Georeference, target: Georeference) -> str | None:
    """None for a turn, a shift and one scale. Heights in another unit than the plan's are allowed for."""
    before, after = (np.diag([1, 1, (u[1] / u[0] if (u := own.metres_per_unit) else 1), 1]) for own in (source, target))
    if np.linalg.det(transform[:3, :3]) < 0:
        return "mirrors the cloud"
    if keeps_shape(transform) or keeps_shape(after @ transform @ np.linalg.inv(before)):
        return None
    return "shears or stretches the cloud"
