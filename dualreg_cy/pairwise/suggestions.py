"""The rivals that a building suggests for a pose: a bay further on, a half turn, the storey above."""

from itertools import product

import numpy as np

from dualreg_cy.core.geometry import Floats, evenly, move, row_dots, translation, turn, unit_vectors
from dualreg_cy.features.surface import Sample, Surface

SAMPLE = 1500
TRIAL_AXES = 48
PARALLEL_COS = 0.96  # 16°
MIN_SQUARE_SHARE = 0.5  # of a scan's surface must face along three square axes, or it is no building
MAX_TUNNEL_END_SHARE, MIN_TUNNEL_SIDE_SHARE = 0.1, 0.25  # of the normals' scatter, along it and across it
BIN_VOXELS = 0.5
MAX_BINS = 1024
SHIFTS_PER_AXIS = 4
SUGGESTIONS = 16
_HALF_TURNS = ((1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1))  # and none


def suggested_poses(source: Surface, target: Surface, pose: Floats) -> Floats:
    """Poses that keep the source's walls parallel to the target's, and bring many of them onto each other."""
    staying, moving = target.sample(SAMPLE), source.sample(SAMPLE)
    if (square_from_target := _square_frame(staying.normals.astype(np.float64))) is None:
        return np.empty((0, 4, 4))
    square_from_source, width = square_from_target @ pose, BIN_VOXELS * target.voxel
    ends = _in_frame(moving, square_from_source), _in_frame(staying, square_from_target)
    shifts = {(axis, sign): _best_shifts(*ends, axis, sign, width) for axis in range(3) for sign in (1, -1)}
    found = [
        (x[1] * y[1] * z[1], signs, (x[0], y[0], z[0]))
        for signs in _HALF_TURNS
        for x, y, z in product(*(shifts[axis, sign] for axis, sign in enumerate(signs)))
        if min(signs) < 0 or max(abs(x[0]), abs(y[0]), abs(z[0])) > target.voxel
    ]
    changes = [
        translation(shift) @ np.diag([*signs, 1]) for _, signs, shift in sorted(found, reverse=True)[:SUGGESTIONS]
    ]
    return np.linalg.inv(square_from_target) @ np.reshape(changes, (-1, 4, 4)) @ square_from_source


def _square_frame(normals: Floats) -> Floats | None:
    """The turn that lays a building's walls, or a tunnel's floor and length, along the axes. None for other scenes."""
    first = _commonest(normals)
    across = normals[np.abs(row_dots(normals, first)) < np.sqrt(1 - PARALLEL_COS**2)]
    if len(across):
        frame = _frame_of(first, _commonest(across))
        if (np.abs(turn(normals, frame)).max(axis=1) > PARALLEL_COS).mean() > MIN_SQUARE_SHARE:
            return frame
    _, shares, axes = np.linalg.svd(np.einsum("ij,ik->jk", normals, normals) / len(normals))
    is_tunnel = shares[2] < MAX_TUNNEL_END_SHARE and shares[1] > MIN_TUNNEL_SIDE_SHARE
    return _frame_of(axes[2], first) if is_tunnel and abs(axes[2] @ first) < PARALLEL_COS else None


def _commonest(normals: Floats) -> Floats:
    cosines = np.einsum("ik,kj->ij", normals[evenly(len(normals), TRIAL_AXES)], np.ascontiguousarray(normals.T))
    best = cosines[(np.abs(cosines) > PARALLEL_COS).sum(axis=1).argmax()]
    return unit_vectors((normals * (np.sign(best) * (np.abs(best) > PARALLEL_COS))[:, None]).sum(axis=0))


def _frame_of(x: Floats, near_y: Floats) -> Floats:
    frame, y = np.eye(4), unit_vectors(near_y - (near_y @ x) * x)
    frame[:3, :3] = x, y, np.cross(x, y)
    return frame


def _in_frame(sample: Sample, pose: Floats) -> tuple[Floats, Floats]:
    return move(sample.points, pose), turn(sample.normals, pose)


def _best_shifts(
    source: tuple[Floats, Floats], target: tuple[Floats, Floats], axis: int, sign: int, width: float
) -> list[tuple[float, float]]:
    """Shifts along an axis of the source times `sign`, each with how much surface it brings onto the target's."""
    totals = np.zeros(2 * MAX_BINS + 1)
    for facing in (1, -1):
        places = [
            own * points[own * facing * normals[:, axis] > PARALLEL_COS, axis] / width
            for (points, normals), own in ((source, sign), (target, 1))
        ]
        (moved, moved_counts), (fixed, fixed_counts) = (np.unique(np.rint(one), return_counts=True) for one in places)
        bins = (fixed - moved[:, None]).ravel() + MAX_BINS
        inside = (bins >= 0) & (bins < len(totals))
        weights = np.sqrt(fixed_counts * moved_counts[:, None]).ravel()
        totals += np.bincount(bins[inside].astype(int), weights[inside], len(totals))
    totals = np.convolve(totals, [0.5, 1, 0.5], "same")
    peaks = 1 + np.flatnonzero((totals[1:-1] > totals[:-2]) & (totals[1:-1] >= totals[2:]))
    best = peaks[np.argsort(-totals[peaks])[:SHIFTS_PER_AXIS]]
    return [((peak - MAX_BINS) * width, float(totals[peak])) for peak in best.tolist()] or [(0.0, 1.0)]


def levelled(poses: Floats, pivots: Floats) -> Floats:
    """Each pose with its tilt taken out, about a point of the source that stays where it was. Reflections stay so."""
    hand = np.sign(np.linalg.det(poses))
    heading = np.arctan2(poses[:, 1, 0] - hand * poses[:, 0, 1], poses[:, 0, 0] + hand * poses[:, 1, 1])
    upright = np.tile(np.eye(4), (len(poses), 1, 1))
    upright[:, 0, 0], upright[:, 0, 1] = np.cos(heading), -hand * np.sin(heading)
    upright[:, 1, 0], upright[:, 1, 1] = np.sin(heading), hand * np.cos(heading)
    upright[:, :3, 3] = poses[:, :3, 3] + np.einsum("nij,nj->ni", (poses - upright)[:, :3, :3], pivots)
    return upright
