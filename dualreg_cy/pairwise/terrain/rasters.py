"""A cloud's heights on a grid in plan, and the pattern of its rises and hollows. Heights are in cells."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dualreg_cy._kernels.rasters import blurred, changes, extremes
from dualreg_cy.core.geometry import Flags, Floats, Singles, quantile, singles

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
    """Takes the trend out of some heights, and evens out their contrast, to give the pattern that is correlated."""
    weights = known.astype(np.float32)
    rows, columns = np.indices(known.shape, np.float32)
    trend, _ = _smoothed(weights, rows * weights, columns * weights, heights * weights, TREND_CELLS)
    detail = (heights - trend) * weights
    contrast = np.sqrt(_blurred(detail**2, CONTRAST_CELLS) / np.maximum(_blurred(weights, CONTRAST_CELLS), 1e-6))
    least = MIN_CONTRAST + TYPICAL_CONTRAST_SHARE * (quantile(contrast[0][known], 0.5) if known.any() else 0)
    pattern = MAX_PATTERN * np.tanh(detail / (MAX_PATTERN * np.sqrt(contrast**2 + least**2)))
    return Relief(heights, pattern, contrast[0], known)


def heights_of(cells: Floats, shape: tuple[int, int]) -> tuple[Floats, Flags]:
    """Returns surfaces through each cell's lowest and highest point, and where they are known. Points are in cells."""
    (x, y, z), weights = extremes(cells, *shape)
    heights, fill = _smoothed(weights, x, y, z, FILL_CELLS)
    return heights, fill > MIN_FILL


def _smoothed(weights: Floats, x: Floats, y: Floats, z: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Smooths heights by local planes, which a slope does not bias at an edge, and returns the local weight as well.

    x, y and z come multiplied by the weights.
    A local mean is the height at the mean place. The slope follows from how both change from cell to cell.
    """
    fill = _blurred(weights, sigma)
    rows, columns = np.indices(weights.shape, np.float32)
    is_reached, per_fill = fill > 0, 1 / np.maximum(fill, 1e-12)
    x, y, z = (_blurred(image, sigma) * per_fill for image in (x, y, z))
    (xa, xb), (ya, yb), (za, zb) = (changes(image, is_reached) for image in (x, y, z))
    determinant = xa * yb - xb * ya
    gain = determinant / (determinant**2 + RIDGE**2)
    return z + gain * ((za * yb - zb * ya) * (rows - x) + (zb * xa - za * xb) * (columns - y)), fill


def slopes_of(relief: Relief) -> Floats:
    """Returns the slopes of a relief's pattern, as (2 axes, 2 layers, rows, columns)."""
    return changes(relief.pattern, relief.known)


def _blurred(image: Floats, sigma: float) -> Floats:
    return blurred(image, _gaussian_taps(sigma))


@cache
def _gaussian_taps(sigma: float) -> Singles:
    reach = int(KERNEL_SIGMAS * sigma + 0.5)
    taps = np.exp(-((np.arange(-reach, reach + 1) / sigma) ** 2) / 2)
    return singles(taps / taps.sum())
