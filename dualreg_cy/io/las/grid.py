"""The scale and offset of a LAS file's integer coordinates: fine enough to lose nothing, and unable to overflow."""

from collections.abc import Callable

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.crs.georeference import Georeference

from .layout import Layout

COARSEST_STEP = 0.0005  # rounding then moves a point by less than half a millimetre, all axes together
COARSEST_STEP_DEGREES = 1e-9  # 0.1 mm on the ground
COARSEST_KEPT_STEP = 0.001  # an unmoved file this fine keeps its own integers
STEPS_PER_EXTENT = 10_000  # at least, so that a small object keeps its detail
MAX_CELLS = 4.2e9  # of the 2^32 that int32 has, leaving room for a rounded offset
# A plan this much narrower than the heights may be undeclared degrees. If it is not, a fine step costs only bytes.
SUSPECT_ASPECT = 10


def choose_grid(
    layout: Layout,
    low: Floats,
    high: Floats,
    source_steps: Floats | None,
    georeference: Georeference,
    warn: Callable[[str], None],
) -> None:
    """Sets scale and offset for points within these bounds."""
    extents, sizes = high - low, np.abs([low, high]).max(axis=0)
    finest = np.full(3, np.inf) if source_steps is None else source_steps
    narrow = 0 < extents[:2].max() < min(1, extents[2] / SUSPECT_ASPECT) and not georeference.metres_per_unit
    if sizes[:2].max() <= 360 and (georeference.in_degrees or narrow):
        groups = [(slice(2), COARSEST_STEP_DEGREES), (slice(2, 3), COARSEST_STEP)]
    else:
        groups = [(slice(3), COARSEST_STEP)]
    for axes, coarsest in groups:
        extent = float(extents[axes].max())
        source_step = float(finest[axes].min())
        step = grid_step(extent, float(sizes[axes].max()), source_step, coarsest)
        loses_nothing = step <= source_step <= COARSEST_STEP
        if step > coarsest and extent / coarsest > MAX_CELLS and not loses_nothing:
            warn(f"the cloud spans {extent:.4g} units, which forces a coordinate step of {step:g}")
        rounding = 10 ** np.floor(np.log10(step * 1e7))
        layout.header["scale"][axes] = step
        layout.header["offset"][axes] = np.round((low + high)[axes] / 2 / rounding) * rounding


def grid_step(extent: float, size: float, source_step: float, coarsest: float) -> float:
    step = min(coarsest, source_step)
    if extent > 0:
        step = min(step, 10 ** np.floor(np.log10(extent / STEPS_PER_EXTENT)))
    step = max(step, float(np.spacing(size)))
    if extent / step > MAX_CELLS:
        steps = np.array([2, 5, 10]) * 10 ** np.floor(np.log10(extent / MAX_CELLS))
        step = float(steps[steps >= extent / MAX_CELLS][0])
        step = coarsest if extent / MAX_CELLS <= coarsest < step else step
    return step


def keeps_grid(source: Layout, chosen: Layout) -> bool:
    """Whether an unmoved file does better with its own grid than with the chosen one."""
    own, new = source.header["scale"], chosen.header["scale"]
    in_degrees = new[0] != new[2]
    return bool(own.min() > 0 and (in_degrees or new[0] <= own.min() <= own.max() <= COARSEST_KEPT_STEP))
