"""Pose hypotheses from correlating two clouds' patterns in plan view, at every heading."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from dualreg_cy._kernels.rasters import sampled
from dualreg_cy.core.geometry import Floats, evenly, lengths, move, quantile, translation

from .rasters import Grid, heights_of, relief_of

RIM_STEP_CELLS = 2.2  # from one heading to the next. The pattern's features are about twice as wide
PEAKS_PER_HEADING = 3
SAME_PLACE_CELLS = 4
OUTLYING_SHARE = 0.002  # of the points on each side, which must not widen a grid
EXTENT_SAMPLE = 20_000


@dataclass(frozen=True)
class Peak:
    pose: Floats  # of the small cloud on the large one
    strength: float  # in standard deviations of all places' correlations


@dataclass(frozen=True)
class Disc:
    """Where the small cloud's origin may lie on the large one."""

    centre: Floats
    radius: float


def bounds_of(points: Floats) -> Floats:
    """Returns the low and the high corner of a box around a cloud, without its outlying points."""
    sample = points.take(evenly(len(points), EXTENT_SAMPLE), axis=0)
    low, high = np.array(
        [[quantile(axis, share) for axis in sample.T] for share in (OUTLYING_SHARE, 1 - OUTLYING_SHARE)]
    )
    return np.array([low, high]) + np.outer([-1, 1], (high - low) * 5 * OUTLYING_SHARE)


def reach_of(points: Floats) -> float:
    """Returns the distance in plan from the origin within which nearly all points lie."""
    return quantile(lengths(points[evenly(len(points), EXTENT_SAMPLE), :2]), 0.98)


def plan_peaks(
    small: Floats,
    large: Floats,
    cell: float,
    most: int,
    threads: int,
    heading: float | None = None,
    allowed: Disc | None = None,
) -> list[Peak]:
    """Returns the poses at which a small, centred cloud correlates best with a large one. Both have z up.

    With a `heading`, only that one and its opposite are tried.
    """
    radius = int(np.ceil(reach_of(small) / cell))
    low, high = bounds_of(large)[:, :2]
    if allowed:
        reach = allowed.radius + (radius + 1) * cell
        low, high = np.maximum(low, allowed.centre[:2] - reach), np.minimum(high, allowed.centre[:2] + reach)
    grid, own = Grid.over(low, high, cell), Grid(np.full(2, -radius * cell), cell, (2 * radius + 1,) * 2)
    under, over = (
        relief_of(*heights_of(move(points, on.cells_from_frame), on.shape))
        for points, on in ((large, grid), (small, own))
    )
    if not (under.known.any() and over.known.any()):
        return []
    # With this much padding, the small cloud's centre may lie up to half its radius outside the large one.
    shape = tuple(fft.next_fast_len(max(side + radius * 3 // 2, own.shape[0]), real=True) for side in grid.shape)
    spectrum = fft.rfft2(under.pattern, shape, workers=threads)
    rows, columns = (
        (np.arange(padded) + (padded - side) // 2) % padded - (padded - side) // 2
        for padded, side in zip(shape, grid.shape, strict=True)
    )
    if allowed:
        east, north = (low[axis] + cell * steps - allowed.centre[axis] for axis, steps in enumerate((rows, columns)))
        is_barred = np.hypot(east[:, None], north) > allowed.radius + cell
    half_turns = int(np.ceil(np.pi * radius / RIM_STEP_CELLS))
    found = []
    for angle in np.arange(half_turns) * np.pi / half_turns if heading is None else [heading]:
        turned = _centred_spectrum(_turned(over.pattern, angle), shape, threads)
        # A half turn of a real image conjugates its spectrum.
        for more, layers in ((0, turned.conj()), (np.pi, turned)):
            sums = fft.irfft2(layers[0] * spectrum[0] + layers[1] * spectrum[1], shape, workers=threads)
            spread = float(sums[: grid.shape[0] : 3, : grid.shape[1] : 3].std()) + 1e-30
            if allowed:
                sums[is_barred] = 0
            found += [(value, spread, angle + more, rows[i], columns[j]) for value, i, j in _highest(sums)]
    if not found:
        return []
    spread = float(np.mean([one[1] for one in found]))
    peaks: list[Peak] = []
    for value, _, angle, row, column in sorted(found, reverse=True):
        pose = translation([*(grid.corner + cell * np.array([row, column])), 0])
        pose[:3, :3] = Rotation.from_rotvec([0, 0, angle]).as_matrix()
        levers = np.array([radius * cell / 2, radius * cell / 2, 0, 1])
        if all(np.linalg.norm((pose - peak.pose) * levers) > SAME_PLACE_CELLS * cell for peak in peaks):
            peaks.append(Peak(pose, value / spread))
        if len(peaks) == most:
            break
    return peaks


def _turned(pattern: Floats, angle: float) -> Floats:
    """Rotates a pattern about its middle cell."""
    radius = pattern.shape[1] // 2
    x, y = np.indices(pattern.shape[1:], np.float32) - radius
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    return sampled(pattern, cos * x + sin * y + radius, cos * y - sin * x + radius)


def _centred_spectrum(pattern: Floats, shape: tuple[int, ...], threads: int) -> np.ndarray:
    """Returns a pattern's padded FFT with its middle cell at the origin. Padding the rows late saves work."""
    radius = pattern.shape[1] // 2
    wrapped = np.arange(-radius, radius + 1)
    wide = np.zeros((*pattern.shape[:2], shape[1]), np.float32)
    wide[:, :, wrapped] = pattern
    tall = np.zeros((len(pattern), shape[0], shape[1] // 2 + 1), np.complex64)
    tall[:, wrapped] = fft.rfft(wide)
    return fft.fft(tall, axis=1, overwrite_x=True, workers=threads)


def _highest(sums: Floats) -> list[tuple[float, int, int]]:
    """Returns the value, row and column of the few highest separate peaks, which it erases from `sums`."""
    found, near = [], np.arange(-SAME_PLACE_CELLS, SAME_PLACE_CELLS + 1)
    for _ in range(PEAKS_PER_HEADING):
        row, column = divmod(int(sums.argmax()), sums.shape[1])
        if sums[row, column] > 0:
            found.append((float(sums[row, column]), row, column))
        sums[np.ix_((row + near) % sums.shape[0], (column + near) % sums.shape[1])] = 0
    return found
