"""Voxel sizes from the data: the size at which a cloud's surfaces fill a given number of cells."""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy._kernels.voxels import octree_census
from dualreg_cy.core.geometry import Floats, evenly

from .headroom import headroom_of
from .overhead import is_overhead

# A cell counts if two of its octants are occupied, which a stray, a duplicate or a row of zeros does not achieve.
MIN_OCTANTS = 2
CUBE_PER_BULK = 64  # the census covers this many bulk half-widths, and resolves a 30,000th of one
# A large cloud is sampled. The sample grows with it, as a laser scan spends most of its points near the tripod.
MIN_CENSUS_POINTS = 20_000
CENSUS_SHARE = 1 / 8
HEADROOM_CELLS = 1000  # columns this wide catch both floor and ceiling, also far from the scanner


@dataclass(frozen=True)
class Census:
    """How many cells a cloud fills at each voxel size, from coarse down to the size at which its points run out."""

    voxels: Floats
    cells: Floats
    spacing: float  # about the distance between neighbouring points
    headroom: float = np.inf  # from floor to ceiling
    is_overhead: bool = False  # it is ground seen from above, with z up

    def voxel_for(self, cells: float) -> float:
        """Returns the voxel at which the cloud fills about this many cells, or the finest that the sample supports."""
        return float(np.exp(np.interp(np.log(cells), np.log(self.cells), np.log(self.voxels))))

    @property
    def half_width(self) -> float:
        return float(self.voxels[0]) / CUBE_PER_BULK

    def scaled(self, factor: float) -> "Census":
        return replace(
            self, voxels=self.voxels * factor, spacing=self.spacing * factor, headroom=self.headroom * factor
        )


def take_census(points: Floats, centre: Floats, half_width: float) -> Census:
    """Counts a cloud's filled cells at each level of an octree, and notes its headroom and whether it is terrain."""
    most = max(MIN_CENSUS_POINTS, int(CENSUS_SHARE * len(points)))
    sample = points if len(points) <= most else points.take(evenly(len(points), most), axis=0)
    side = CUBE_PER_BULK * half_width
    # Off centre by an odd fraction, so that cell walls do not run along a floor through the median.
    cells = np.maximum(octree_census(sample, centre - side * 0.4761, side, MIN_OCTANTS), 1)
    peak = int(cells.argmax())
    # Strays swell the coarse counts; a coarser level can never truly hold more than a finer one.
    rising = np.minimum.accumulate(cells[peak::-1])[::-1] * (1 + 1e-9 * np.arange(peak + 1))
    voxels = side / 2.0 ** np.arange(peak + 1)
    # The count peaks where a cell is about two spacings wide.
    census = Census(voxels, rising, float(voxels[-1] / 2 * np.sqrt(len(sample) / len(points))))
    headroom = headroom_of(sample, centre, census.voxel_for(HEADROOM_CELLS))
    return replace(census, headroom=headroom, is_overhead=is_overhead(sample, centre, half_width, headroom))
