"""Plain point-to-plane distances, as a surveyor would check them."""

import numpy as np

from ..features.surface import Surface
from ..geometry import Floats, move, row_dots, singles, turn
from .evidence import MIN_NORMAL_COS
from .fine import REACH_VOXELS

RESIDUAL_POINTS = 1000
BLUNDER_MEDIANS = 6  # four standard deviations of normal noise; beyond it lie edges and foliage
HISTOGRAM_BINS = 21
HISTOGRAM_SPAN_RMS = 3


def plane_residuals(source: Surface, target: Surface, pose: Floats, threads: int) -> Floats:
    """Signed distances of source points to a like surface of the target within reach, less blunders."""
    sample = source.sample(RESIDUAL_POINTS)
    moved = singles(move(sample.points, pose))
    partners, _ = target.index.nearest(moved, REACH_VOXELS * target.voxel, threads)
    partner_normals = target.normals.take(partners, axis=0)
    alike = (partners >= 0) & (np.abs(row_dots(turn(sample.normals, pose), partner_normals)) > MIN_NORMAL_COS)
    residuals = row_dots(moved - target.points.take(partners, axis=0), partner_normals)[alike].astype(np.float64)
    sizes = np.abs(residuals)
    return residuals[sizes <= BLUNDER_MEDIANS * np.sort(sizes)[len(sizes) // 2]] if len(sizes) else residuals


def rms(residuals: Floats) -> float | None:
    return float(np.sqrt(np.mean(residuals**2))) if len(residuals) else None


def histogram(residuals: Floats) -> tuple[float, list[int]]:
    """The half-width of the range, and counts in equal bins across it. The end bins take what lies beyond."""
    span = HISTOGRAM_SPAN_RMS * (rms(residuals) or 1e-9)
    bins = np.clip((residuals / span + 1) * (HISTOGRAM_BINS / 2), 0, HISTOGRAM_BINS - 1).astype(int)
    return span, np.bincount(bins, minlength=HISTOGRAM_BINS).tolist()
