"""Distances from points to the other scan's surface, summed up as a surveyor would check them."""

import numpy as np

from dualreg_cy.core.geometry import Floats

OUTLIER_MEDIANS = 6  # four standard deviations of normal noise; beyond it lie things that moved
HISTOGRAM_BINS = 21
HISTOGRAM_SPAN_RMS = 3


def trimmed_rms(residuals: Floats) -> float | None:
    """Returns the RMS of the residuals without outliers, or None if there are no residuals."""
    if not len(sizes := np.sort(np.abs(residuals))):
        return None
    return float(np.sqrt(np.mean(sizes[sizes <= OUTLIER_MEDIANS * sizes[len(sizes) // 2]] ** 2)))


def histogram(residuals: Floats) -> tuple[float, list[int]]:
    """Returns the half-width of a range, and counts in equal bins across it. The end bins take what lies beyond."""
    span = HISTOGRAM_SPAN_RMS * (trimmed_rms(residuals) or 1e-9)
    bins = np.clip((residuals / span + 1) * (HISTOGRAM_BINS / 2), 0, HISTOGRAM_BINS - 1).astype(int)
    return span, np.bincount(bins, minlength=HISTOGRAM_BINS).tolist()
