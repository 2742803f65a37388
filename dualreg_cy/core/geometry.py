"""Array types and rigid motions. `target_from_source` names a 4×4 matrix that takes source points to the target."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.arrays import move as move  # the library takes it from here

from .errors import InputError

Floats = NDArray[np.floating[Any]]  # float64, which NumPy's own annotations lose track of
Singles = NDArray[np.float32]
Ids = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]

# Matrices typed with three decimals are off by this much. A change of scale or unit is off by far more.
RIGID_TOLERANCE = 3e-3
SCATTER_SAMPLE = 1000
MIN_SCATTER = 0.01  # bounds how much a rare direction is favoured


def as_vectors(values: ArrayLike, name: str, columns: int | None = 3) -> Floats:
    """Returns `values` as a contiguous (N, columns) float64 array, which may share its memory."""
    kind = type(values).__name__
    if hasattr(values, "point_format"):  # NumPy would go through laspy's records one by one
        raise InputError(f"{name}: expected an array, got laspy's {kind}; give the xyz of the LasData")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name}: expected an array of numbers, got {kind} ({error})") from error
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: expected an array of real numbers, got {array.dtype if array.ndim else kind}")
    if array.ndim != 2 or array.shape[1] != (columns or max(1, array.shape[1])):
        raise InputError(f"{name}: expected shape (N, {columns or 'D'}), got {array.shape}")
    return np.ascontiguousarray(array, dtype=np.float64)


def as_transform(values: ArrayLike, name: str) -> Floats:
    """Returns a copy of a 4×4 matrix, and refuses one that has no inverse or whose last row is not 0 0 0 1."""
    matrix = as_vectors(values, name, columns=None).copy()
    if matrix.shape != (4, 4):
        raise InputError(f"{name}: expected a matrix of shape (4, 4), got {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name}: the matrix holds NaN or infinity")
    if not np.allclose(matrix[3], [0, 0, 0, 1], rtol=0, atol=1e-9):
        hint = "; it looks transposed" if not matrix[:3, 3].any() else ""
        raise InputError(f"{name}: the last row must be 0 0 0 1, got {' '.join(f'{x:g}' for x in matrix[3])}{hint}")
    if np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError(f"{name}: the matrix flattens the cloud (it has no inverse)")
    matrix[3] = 0, 0, 0, 1
    return matrix


def is_rigid(transform: Floats) -> bool:
    linear = transform[:3, :3]
    return bool(np.abs(linear.T @ linear - np.eye(3)).max() < RIGID_TOLERANCE and np.linalg.det(linear) > 0)


def nearest_rigid(transform: Floats) -> Floats:
    left, _, right = np.linalg.svd(transform[:3, :3])
    rigid = transform.copy()
    rigid[:3, :3] = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    return rigid


def scale_of(transform: Floats) -> float:
    return float(np.cbrt(abs(np.linalg.det(transform[:3, :3]))))


def inverses(poses: Floats) -> Floats:
    """Inverts (K, 4, 4) rigid or mirrored poses, in a fraction of a general inverse's time."""
    turned = np.zeros(poses.shape)
    turned[:, :3, :3], turned[:, 3, 3] = poses[:, :3, :3].transpose(0, 2, 1), 1
    turned[:, :3, 3:] = -turned[:, :3, :3] @ poses[:, :3, 3:]
    return turned


def translation(shift: ArrayLike) -> Floats:
    transform = np.eye(4)
    transform[:3, 3] = shift
    return transform


def turn(vectors: NDArray[Any], transform: Floats) -> Floats:
    """Applies a transform to directions, which its shift does not move."""
    return move(vectors, transform * [1, 1, 1, 0])


def in_plan(points: NDArray[Any]) -> Floats:
    """Returns the points with z set to 0."""
    return move(points, np.diag([1.0, 1, 0, 1]))


def singles(values: ArrayLike) -> Singles:
    return np.ascontiguousarray(values, dtype=np.float32)


def lengths(vectors: NDArray[Any]) -> NDArray[Any]:
    return np.sqrt(row_dots(vectors, vectors))


def row_dots(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    return np.einsum("...i,...i->...", a, b)


def unit_vectors(vectors: NDArray[Any]) -> NDArray[Any]:
    return vectors / np.maximum(lengths(vectors), np.finfo(vectors.dtype).tiny)[..., None]


def leverage(normals: Singles) -> Floats:
    """Returns a weight for each normal that is high where few others constrain a pose in its direction."""
    typical = normals.take(evenly(len(normals), SCATTER_SAMPLE), axis=0)
    scatter = gram(typical.T) / len(typical) + MIN_SCATTER * np.eye(3)
    x, y, z = (move(normals, np.linalg.inv(scatter) @ np.eye(3, 4)) * normals).T
    return x + y + z


def quantile(values: NDArray[Any], share: float) -> float:
    """Returns NumPy's quantile of a row of finite values, without the overhead that dominates on a few thousand."""
    place = share * (len(values) - 1)
    parted = np.partition(values, above := math.ceil(place))
    high = float(parted[above])
    return high - (above - place) * (high - float(parted[:above].max())) if above > place else high


def angle_deg(transform: Floats) -> float:
    """Returns the angle of a transform's rotation, accurate near 0 as well."""
    rotation = transform[:3, :3]
    sine = np.linalg.norm(rotation - rotation.T) / np.sqrt(8)
    return float(np.degrees(np.arctan2(sine, (np.trace(rotation) - 1) / 2)))


@lru_cache(maxsize=32)
def _fractions(count: int) -> Floats:
    steps = np.arange(count)
    return steps + steps * (np.sqrt(5) - 1) / 2 % 1


def evenly(count: int, most: int) -> Ids:
    """Picks up to `most` well-spread indices below `count`. Golden-ratio steps do not alias with a scanner's raster."""
    if count <= most:
        return np.arange(count)
    if count < 2 * most:  # strata of one or two: no room to step within them
        return np.arange(most) * count // most
    ids = (_fractions(most) * ((count - 1) / most)).astype(np.intp)
    ids[1:] += ids[1:] == ids[:-1]
    return ids
