"""The offsets between two scans on flat surfaces, which tell a place from its look-alike.

No wall is built quite flat, nor quite where the plan has it. At the true pose both scans show the same unevenness, so
the offsets are only the scanner's. At a look-alike they show that of two different walls.
"""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.pairwise.refine.patches import Patches

CELL_VOXELS = 2.0  # about 0.7 m in a building: enough patches to average out the noise, and less than a wall's waves
MIN_CELL_PATCHES = 4
MIN_CELLS = 12  # twice the six that the pose itself can close
SIGMA_PER_MEDIAN = 1.4826


@dataclass(frozen=True)
class FlatOffsets:
    rms: float  # robust, over the cells
    cells: int


def flat_offsets(patches: Patches, motion: Floats, voxel: float) -> FlatOffsets | None:
    """Averages the smoother half of the patches' gaps in cells, after a motion. Returns None if too few cells fill."""
    if len(patches.gaps) < MIN_CELLS * MIN_CELL_PATCHES:
        return None
    smooth = patches.variances <= np.median(patches.variances)
    gaps, normals = (patches.gaps + np.einsum("i,in->n", motion, patches.rows))[smooth], patches.rows[3:, smooth]
    # A patch's normal may point either way, and one cell may hold both a wall and the floor.
    axes = np.abs(normals).argmax(axis=0)
    gaps *= np.sign(normals[axes, np.arange(len(gaps))])
    places = np.floor(patches.centres[:, smooth] / (CELL_VOXELS * voxel)).astype(np.int64)
    keys = ((places[0] << 42) + (places[1] << 21) + places[2]) * 3 + axes
    _, cells, counts = np.unique(keys, return_inverse=True, return_counts=True)
    means = (np.bincount(cells, gaps) / counts)[counts >= MIN_CELL_PATCHES]
    if len(means) < MIN_CELLS:
        return None
    return FlatOffsets(SIGMA_PER_MEDIAN * float(np.median(np.abs(means))), len(means))
