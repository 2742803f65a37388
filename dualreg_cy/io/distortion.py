"""What a matrix does to a cloud's shape."""

from decimal import Decimal

import numpy as np

from dualreg_cy.core.geometry import RIGID_TOLERANCE, Floats, is_rigid, lengths, nearest_rigid, scale_of
from dualreg_cy.core.units import METRES_PER_UNIT

from .cloud_file import CloudFile
from .crs.georeference import Georeference

MAX_PRINTED_DIGITS = 14  # a matrix with more has all of a double's
MAX_SKEW = 1e-5  # of a matrix with all its digits, which may have been computed in float32
MAX_PLAN_SCALE = 0.03  # more than control can show of a grid before its distances no longer match
UNIT_ROUNDING = 1e-4  # people type 3.281 for the feet in a metre
EXACT = 1e-15  # the rounding of doubles
MAX_ROUNDING_M, MAX_ROUNDING_OF_EXTENT = 0.005, 1e-5  # the second serves clouds in an undeclared small unit


def keeps_shape(transform: Floats) -> bool:
    return (scale := scale_of(transform)) > 0 and is_rigid(transform / scale)


def split_off_pose(transform: Floats) -> tuple[Floats, Floats]:
    """A rigid pose, and what must be done to the points before it, about their origin: transform = pose @ stretch."""
    pose, stretch = nearest_rigid(transform), np.eye(4)
    stretch[:3, :3] = pose[:3, :3].T @ transform[:3, :3]
    return pose, stretch


def require_sound_matrix(file: CloudFile, scan: int | None, transform: Floats, target: Georeference) -> None:
    """Refuses a matrix that would spoil the cloud's shape, or whose rounding would move it."""
    linear = transform[:3, :3]
    rounding = _rounding_of(linear)
    skew = min(RIGID_TOLERANCE, max(MAX_SKEW, 4 * float(rounding.max()) / scale_of(transform)))
    if np.linalg.det(linear) < 0:
        file.refuse_unless_forced("the matrix mirrors the cloud, so it is no rigid motion; check its signs")
    elif not _is_turn_and_scale(linear, file.georeference, target, skew):
        file.refuse_unless_forced("the matrix shears or stretches the cloud, so it is no rigid motion; check its signs")
    elif rounding.any():
        chunks = (chunk.valid().points for chunk in file.chunks(scan, with_fields=False))
        points = next((points for points in chunks if len(points)), np.zeros((1, 3)))
        near, far = np.quantile(points, [0.01, 0.99], axis=0)
        error = float((rounding @ np.abs([near, far]).max(axis=0)).max())
        unit_m = (target.metres_per_unit or (1, 1))[0]
        if error > max(MAX_ROUNDING_M / unit_m, MAX_ROUNDING_OF_EXTENT * (far - near).max() * scale_of(transform)):
            file.refuse_unless_forced(
                f"the matrix has too few digits for these coordinates, and its rounding can move them by {error:.2g} "
                "units; save it with 12 decimals or more"
            )


def _is_turn_and_scale(linear: Floats, source: Georeference, target: Georeference, skew: float) -> bool:
    """Heights may also have another unit than the plan. If they are not scaled, the plan may have a grid's factor."""
    (plan_m, height_m), (new_plan_m, new_height_m) = (one.metres_per_unit or (1, 1) for one in (source, target))
    foot, units_m = METRES_PER_UNIT["ft"], np.array([*METRES_PER_UNIT.values(), plan_m, new_height_m])
    ratios, slack = np.array([1, new_height_m / new_plan_m, foot, 1 / foot]), max(skew, UNIT_ROUNDING)
    for in_one_unit in (linear, linear @ np.diag([1, 1, plan_m / height_m])):
        east, north, up = sizes = lengths(in_one_unit)
        axes, keeps_heights = in_one_unit / sizes[:, None], np.abs(up * units_m / units_m[:, None] - 1).min() <= slack
        is_square = np.abs(axes @ axes.T - np.eye(3)).max() <= skew and abs(east / north - 1) <= skew
        if is_square and np.abs(east / up / ratios - 1).min() <= (MAX_PLAN_SCALE if keeps_heights else slack):
            return True
    return False


def _rounding_of(linear: Floats) -> Floats:
    """How far printing may have changed each entry. It is 0 for a matrix that has all its digits, or needs no more."""
    numbers = [Decimal(repr(value)).normalize() for value in linear.ravel().tolist()]
    digits = np.array([len(number.as_tuple().digits) for number in numbers]).reshape(3, 3)
    leading = np.array([number.adjusted() for number in numbers]).reshape(3, 3)
    squares = linear @ linear.T
    is_exact = np.count_nonzero(linear) == 3 or np.abs(squares / squares[0, 0] - np.eye(3)).max() < EXACT
    if is_exact or digits.max() > MAX_PRINTED_DIGITS:
        return np.zeros((3, 3))
    # It was printed with a fixed number either of decimals or of digits, and the coarser reading counts.
    by_decimals, by_digits = 10.0 ** (leading - digits + 1).min() / 2, 10.0 ** (leading - digits.max() + 1) / 2
    # A 1 shows no digits of its own, but its row's length tells what it lacks.
    by_digits = np.where(np.abs(linear) == 1, np.abs(lengths(linear) - 1)[:, None], by_digits * (linear != 0))
    return np.asarray(np.maximum(by_decimals, by_digits))
