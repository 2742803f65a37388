"""A cloud's heights on a grid in plan, and the pattern of its rises and hollows. Heights are in cells."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from dualreg_cy.core.geometry import Flags, Floats

FILL_CELLS = 0.7  # bridges the cells that a sparse cloud leaves empty
MIN_FILL = 0.2  # of a cell's weight must come from cells with points
TREND_CELLS = 2.5  # wider shapes, such as a slope or a tilt, are no part of the pattern
CONTRAST_CELLS = 3.0
MIN_CONTRAST = 2e-3  # exact data has no noise to divide by
TYPICAL_CONTRAST_SHARE = 0.3  # keeps the faintest noise from counting as much as real shape
MAX_PATTERN = 2.0  # one tall thing must not outvote the rest
KERNEL_SIGMAS = 2.5
RIDGE = 0.02  # along one row of points, the slope across it is unknown


@dataclass(frozen=True)
class Grid:
    corner: Floats  # x and y of the first cell's centre
    cell: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, low: Floats, high: Floats, cell: float) -> "Grid":
        rows, columns = np.maximum(np.ceil((high - low)[:2] / cell).astype(int) + 1, 2).tolist()
        return cls(low[:2], cell, (rows, columns))

    @property
    def cells_from_frame(self) -> Floats:
        matrix = np.diag([*[1 / self.cell] * 3, 1])
        matrix[:2, 3] = -self.corner / self.cell
        return matrix


@dataclass(frozen=True)
class Relief:
    heights: Floats  # (2, rows, columns): of the lowest points, which are often ground, and of the highest
    pattern: Floats  # the same, less the trend and divided by the local contrast. 0 where unknown
    contrast: Floats  # of the lowest points
    known: Flags


def relief_of(heights: Floats, known: Flags) -> Relief:
    weights = known.astype(np.float32)
    rows, columns = np.indices(known.shape, np.float32)
    trend, _ = _smoothed(weights, rows * weights, columns * weights, heights * weights, TREND_CELLS)
    detail = (heights - trend) * weights
    contrast = np.sqrt(_blurred(detail**2, CONTRAST_CELLS) / np.maximum(_blurred(weights, CONTRAST_CELLS), 1e-6))
    least = MIN_CONTRAST + TYPICAL_CONTRAST_SHARE * (float(np.median(contrast[0][known])) if known.any() else 0)
    pattern = MAX_PATTERN * np.tanh(detail / (MAX_PATTERN * np.hypot(contrast, least)))
    return Relief(heights, pattern, contrast[0], known)


def heights_of(cells: Floats, shape: tuple[int, int]) -> tuple[Floats, Flags]:
    """Surfaces through each cell's lowest and highest point, and where they are known. `cells` are points on a grid."""
    picks = np.minimum, np.maximum
    row, column = np.rint(cells[:, 0]), np.rint(cells[:, 1])
    inside = (row >= 0) & (row < shape[0]) & (column >= 0) & (column < shape[1])
    cells, numbers = cells.compress(inside, axis=0), (row * shape[1] + column)[inside].astype(np.intp)
    images, z = np.zeros((3, len(picks), shape[0] * shape[1]), np.float32), np.ascontiguousarray(cells[:, 2])
    for layer, pick in enumerate(picks):
        best = np.zeros(images.shape[2])
        best[numbers] = z
        pick.at(best, numbers, z)
        chosen = np.flatnonzero(z == best.take(numbers))
        for image, values in zip(images[:, layer], cells.take(chosen, axis=0).T, strict=True):
            image.put(numbers.take(chosen), values)
    weights = np.zeros(shape, np.float32)
    weights.put(numbers, 1)
    x, y, z = images.reshape(3, -1, *shape)
    heights, fill = _smoothed(weights, x, y, z, FILL_CELLS)
    return heights, fill > MIN_FILL


def _smoothed(weights: Floats, x: Floats, y: Floats, z: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Local planes, which a slope does not bias at an edge or a gap. x, y and z are multiplied by the weights.

    A local mean is the height at the mean place. The slope follows from how both change from cell to cell.
    """
    fill = _blurred(weights, sigma)
    rows, columns = np.indices(weights.shape, np.float32)
    is_reached, per_fill = fill > 0, 1 / np.maximum(fill, 1e-12)
    x, y, z = (_blurred(image, sigma) * per_fill for image in (x, y, z))
    (xa, xb), (ya, yb), (za, zb) = (_changes(image, is_reached) for image in (x, y, z))
    determinant = xa * yb - xb * ya
    gain = determinant / (determinant**2 + RIDGE**2)
    return z + gain * ((za * yb - zb * ya) * (rows - x) + (zb * xa - za * xb) * (columns - y)), fill


def _changes(image: Floats, known: Flags) -> tuple[Floats, Floats]:
    """Along each axis, from those neighbours that are known."""
    down, across = np.zeros_like(image), np.zeros_like(image)
    steps = np.diff(image, axis=-2) * (known[1:] & known[:-1])
    down[..., 1:, :] = steps
    down[..., :-1, :] += steps
    steps = np.diff(image, axis=-1) * (known[:, 1:] & known[:, :-1])
    across[..., 1:] = steps
    across[..., :-1] += steps
    return down / 2, across / 2


def slopes_of(relief: Relief) -> Floats:
    """(2 axes, 2 layers, rows, columns), of the pattern."""
    return np.array(_changes(relief.pattern, relief.known))


def _blurred(image: Floats, sigma: float) -> Floats:
    return gaussian_filter(image, sigma, mode="constant", truncate=KERNEL_SIGMAS, axes=(-2, -1))


def sampled(images: Floats, x: Floats, y: Floats) -> Floats:
    """Each image between its cells, and 0 outside. SciPy's version works out the weights for each image anew."""
    rows, columns = images.shape[1:]
    inside = (x >= 0) & (x < rows - 1) & (y >= 0) & (y < columns - 1)
    row, column = (x * inside).astype(np.intp), (y * inside).astype(np.intp)
    down, across = (x - row).astype(np.float32), (y - column).astype(np.float32)
    first, flat = row * columns + column, images.reshape(len(images), -1)
    a, b, c, d = (flat.take(first + step, axis=1) for step in (0, 1, columns, columns + 1))
    a += (b - a) * across
    c += (d - c) * across
    return (a + (c - a) * down) * inside
