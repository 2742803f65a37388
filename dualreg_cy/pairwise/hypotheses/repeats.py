"""Pose hypotheses from the way that scenes repeat: a bay or a row further on, a half turn, the storey above."""

from itertools import product

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy.core.geometry import Floats, Ids, evenly, move, row_dots, translation, turn, unit_vectors
from dualreg_cy.features.surface import Sample, Surface

SAMPLE = 1500
TRIAL_AXES = 48
PARALLEL_COS = 0.96  # 16°
MIN_SQUARE_SHARE = 0.5  # of a scan's surface must face along three square axes, or it is no building
MAX_TUNNEL_END_SHARE, MIN_TUNNEL_SIDE_SHARE = 0.1, 0.25  # of the normals' scatter, along it and across it
BIN_VOXELS = 0.5
MAX_BINS = 1024
SHIFTS_PER_AXIS = 4
MAX_POSES = 16
NEIGHBOUR_VOXELS = np.arange(-3, 4) * 2.5  # each step is within the reach of ICP from the next
_HALF_TURNS = ((1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1))  # the first is no turn
Walls = tuple[Floats, Ids]  # the bins along an axis that hold surfaces, and how many points each has


def repeat_poses(source: Surface, target: Surface, pose: Floats) -> Floats:
    """Returns alternatives to `pose` that keep the walls parallel, and bring many of them onto each other."""
    staying, moving = target.sample(SAMPLE), source.sample(SAMPLE)
    if (square_from_target := _square_frame(staying.normals)) is None:
        return np.empty((0, 4, 4))
    square_from_source, width = square_from_target @ pose, BIN_VOXELS * target.voxel
    ours, theirs = _walls(moving, square_from_source, width), _walls(staying, square_from_target, width)
    shifts = {
        (axis, sign): _best_shifts(ours[axis][::sign], theirs[axis], sign, width)
        for axis, sign in product(range(3), (1, -1))
    }
    found = [
        (x[1] * y[1] * z[1], signs, (x[0], y[0], z[0]))
        for signs in _HALF_TURNS
        for x, y, z in product(*(shifts[axis, sign] for axis, sign in enumerate(signs)))
        if min(signs) < 0 or max(abs(x[0]), abs(y[0]), abs(z[0])) > target.voxel
    ]
    best = sorted(found, reverse=True)[:MAX_POSES]
    changes = np.tile(np.eye(4), (len(best), 1, 1))
    changes[:, range(3), range(3)], changes[:, :3, 3] = [one[1] for one in best], [one[2] for one in best]
    return np.linalg.inv(square_from_target) @ changes @ square_from_source


def neighbour_poses(source: Surface, pose: Floats, level: bool) -> Floats:
    """Returns copies of `pose` that are shifted on a grid, along the source's two widest directions or in plan."""
    axes = np.eye(3) if level else np.linalg.svd(np.cov(source.sample(SAMPLE).points.T))[2]
    steps = np.array([step for step in product(NEIGHBOUR_VOXELS, repeat=2) if any(step)]) * source.voxel
    return pose @ np.array([translation(shift) for shift in steps @ axes[:2]])


def _square_frame(normals: Floats) -> Floats | None:
    """Returns the turn that lays a building's walls or a tunnel along the axes, or None for other scenes."""
    first = _commonest_direction(normals)
    across = normals.compress(np.abs(row_dots(normals, first)) < np.sqrt(1 - PARALLEL_COS**2), axis=0)
    if len(across):
        frame = _frame_of(first, _commonest_direction(across))
        if np.count_nonzero(np.abs(turn(normals, frame)) > PARALLEL_COS) > MIN_SQUARE_SHARE * len(normals):
            return frame
    _, shares, axes = np.linalg.svd(gram(normals.T) / len(normals))
    is_tunnel = shares[2] < MAX_TUNNEL_END_SHARE and shares[1] > MIN_TUNNEL_SIDE_SHARE
    return _frame_of(axes[2], first) if is_tunnel and abs(axes[2] @ first) < PARALLEL_COS else None


def _commonest_direction(normals: Floats) -> Floats:
    by_axis = np.ascontiguousarray(normals.T)
    cosines = np.einsum("ik,kj->ij", normals.take(evenly(len(normals), TRIAL_AXES), axis=0), by_axis)
    is_parallel = np.abs(cosines) > PARALLEL_COS
    best = np.bitwise_count(np.packbits(is_parallel, axis=1)).sum(axis=1).argmax()
    return unit_vectors((by_axis * np.copysign(is_parallel[best], cosines[best])).sum(axis=1, dtype=np.float64))


def _frame_of(x: Floats, near_y: Floats) -> Floats:
    frame, y = np.eye(4), unit_vectors(near_y - (near_y @ x) * x)
    frame[:3, :3] = x, y, np.cross(x, y)
    return frame


def _walls(sample: Sample, pose: Floats, width: float) -> list[list[Walls]]:
    """Bins, for each axis, the points that face along it and those that face against it."""
    places, normals = np.rint(move(sample.points, pose).T / width), turn(sample.normals, pose).T
    return [
        [np.unique(own[facing * along > PARALLEL_COS], return_counts=True) for facing in (1, -1)]
        for own, along in zip(places, normals, strict=True)
    ]


def _best_shifts(source: list[Walls], target: list[Walls], sign: int, width: float) -> list[tuple[float, float]]:
    """Returns the best shifts along one axis, each with the surface that it matches. `sign` -1 reverses the source."""
    totals = np.zeros(2 * MAX_BINS + 1)
    for (moved, moved_counts), (fixed, fixed_counts) in zip(source, target, strict=True):
        bins = (fixed - sign * moved[:, None]).ravel() + MAX_BINS
        inside = (bins >= 0) & (bins < len(totals))
        weights = np.sqrt(fixed_counts * moved_counts[:, None]).ravel()
        totals += np.bincount(bins[inside].astype(int), weights[inside], len(totals))
    totals = np.convolve(totals, [0.5, 1, 0.5], "same")
    peaks = 1 + np.flatnonzero((totals[1:-1] > totals[:-2]) & (totals[1:-1] >= totals[2:]))
    best = peaks[np.argsort(-totals[peaks])[:SHIFTS_PER_AXIS]]
    return [((peak - MAX_BINS) * width, float(totals[peak])) for peak in best.tolist()] or [(0.0, 1.0)]
