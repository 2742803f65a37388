"""The rivals that a building suggests for a pose: a bay further on, a half turn, the storey above."""

from itertools import product

import numpy as np

from dualreg_cy.core.geometry import Floats, evenly, move, turn
from dualreg_cy.features.surface import Sample, Surface

SAMPLE = 1500
TRIAL_AXES = 48
PARALLEL_COS = 0.96  # 16°
MIN_SQUARE_SHARE = 0.5  # of a scan's surface must face along three square axes, or it is no building
BIN_VOXELS = 0.5
MAX_BINS = 1024
SHIFTS_PER_AXIS = 4
SUGGESTIONS = 16
_HALF_TURNS = np.array([(1, 1, 1), (-1, -1, 1), (-1, 1, -1), (1, -1, -1)])


def suggested_poses(source: Surface, target: Surface, pose: Floats) -> Floats:
    """Poses that keep the source's walls parallel to the target's, and bring many of them onto each other."""
    staying, moving = target.sample(SAMPLE), source.sample(SAMPLE)
    if (square_from_target := _square_frame(staying.normals.astype(np.float64))) is None:
        return np.empty((0, 4, 4))
    square_from_source, width = square_from_target @ pose, BIN_VOXELS * target.voxel
    ends = _in_frame(moving, square_from_source), _in_frame(staying, square_from_target)
    shifts = {(axis, sign): _best_shifts(*ends, axis, sign, width) for axis in range(3) for sign in (1, -1)}
    found = []
    for signs in _HALF_TURNS:
        for choice in product(*(shifts[axis, sign] for axis, sign in enumerate(signs))):
            change = np.diag([*signs, 1.0])
            change[:3, 3], agreements = np.transpose(choice)
            if signs.min() < 0 or np.abs(change[:3, 3]).max() > target.voxel:
                found.append((np.prod(agreements), change))
    changes = [change for _, change in sorted(found, key=lambda one: -one[0])[:SUGGESTIONS]]
    return np.linalg.inv(square_from_target) @ np.reshape(changes, (-1, 4, 4)) @ square_from_source


def _square_frame(normals: Floats) -> Floats | None:
    """The turn that takes the commonest direction of surface to x, and the commonest square to it to y."""
    axes: list[Floats] = []
    left = normals
    for _ in range(2):
        if not len(left):
            return None
        cosines = np.einsum("ik,jk->ij", left[evenly(len(left), TRIAL_AXES)], left)
        best = cosines[(np.abs(cosines) > PARALLEL_COS).sum(axis=1).argmax()]
        axis = (left * (np.sign(best) * (np.abs(best) > PARALLEL_COS))[:, None]).sum(axis=0)
        axis -= sum((axis @ other) * other for other in axes)
        axes.append(axis / np.linalg.norm(axis))
        left = left[np.abs(np.einsum("ij,j->i", left, axes[0])) < np.sqrt(1 - PARALLEL_COS**2)]
    frame = np.eye(4)
    frame[:3, :3] = [*axes, np.cross(axes[0], axes[1])]
    return frame if (np.abs(turn(normals, frame)).max(axis=1) > PARALLEL_COS).mean() > MIN_SQUARE_SHARE else None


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
    return [((peak - MAX_BINS) * width, totals[peak]) for peak in peaks[np.argsort(-totals[peaks])[:SHIFTS_PER_AXIS]]]
