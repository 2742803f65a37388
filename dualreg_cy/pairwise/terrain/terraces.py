"""Heights that were rounded turn a gentle slope into terraces. Those fit each other as well a terrace further on."""

import numpy as np

from dualreg_cy._kernels.rasters import changes
from dualreg_cy.core.geometry import Flags, Floats, Singles, evenly
from dualreg_cy.features.overhead import SAMPLE

MIN_REPEATS = 3  # of one height in the sample, which chance does not give unless heights are rounded
MIN_LEVEL_SHARE = 0.5  # of the sample. The rest may be means of two levels
MAX_MISFIT_STEPS = 0.02


def height_step(points: Singles) -> float:
    """Returns the step that the heights were rounded to, or 0 if no rounding shows."""
    heights, counts = np.unique(points[evenly(len(points), SAMPLE), 2], return_counts=True)
    commonest = np.argsort(-counts, kind="stable")
    enough = np.searchsorted(np.cumsum(counts[commonest]), MIN_LEVEL_SHARE * counts.sum())
    levels = commonest[: max(enough + 1, 2)]
    if len(levels) < 2 or counts[levels].min() < MIN_REPEATS:
        return 0.0
    gaps = np.diff(np.sort(heights[levels]))
    steps = gaps / gaps.min()
    return float(gaps.min()) if np.abs(steps - np.rint(steps)).max() < MAX_MISFIT_STEPS else 0.0


def terrace_width(step: float, heights: Floats, known: Flags) -> float:
    """Returns how many cells the mean slope, which rounding does not change, takes to climb one step."""
    down, across = changes(heights, known)
    return step / (float(np.hypot(down, across).sum()) / max(int(known.sum()), 1) + 1e-30)
