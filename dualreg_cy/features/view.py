"""A scan as its scanner saw it: which space was empty, where the surfaces were, and how precisely."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import roughness_at
from dualreg_cy._kernels.sight import count_against, in_front_of, range_bounds
from dualreg_cy._kernels.visibility import cluster_sizes
from dualreg_cy.core.geometry import Flags, Floats, Ids, Singles, evenly, lengths, quantile

from .viewpoint import Viewpoint

PROBES = 8000  # one on every hand's breadth of a room, so that a chair or a door's leaf holds dozens
QUICK_PROBES = 1000
RANGE_STEPS = 50_000  # to the far end of the scan, which leaves 16 bits room for what lies beyond
RANGE_SLOPE = 0.001  # of the range: what a turn of a twentieth of a degree moves
# Dust is looked for only if some places are rougher than any corner, which spares most scans the time.
LOOSE_CELLS, MIN_LOOSE_SHARE = 0.4, 0.01
# So many specks meet by chance. A wire has more, and must stay in the view; to lose it as a probe does no harm.
SPECKS, SPECKS_AMONG_PROBES = 2, 6
MIN_DUST_SHARE = 0.01  # of the probes. In clear air, fewer stand alone at edges and on wires
NOISE_PLACES = 300
NOISE_QUANTILE = 0.4  # of the places' roughness: above it lie edges and foliage
# Files need not be in metres, so a person's size is taken from the scanner's nearest surroundings, such as the floor.
NEAR_DIRECTIONS_SHARE = 0.2
MOVED_AREA_NEAR_RANGES = 4.0  # squared: two people or a door, over the half of a scan that a neighbour sees
MAX_MOVED_SHARE = 0.1
MIN_SWEPT_FILL = 0.05  # of a sixth of the sphere. Sixteen rings fill more
MIN_PANORAMIC_FILL = 0.6  # of the sphere. Under the open sky a scanner fills less than half


@dataclass(frozen=True)
class View:
    position: Singles
    is_evident: bool  # else it is a guess, which may be on the wrong side
    bounds: NDArray[np.uint16]  # a cube map of the nearest and the farthest return in each direction
    step: float  # the length of one unit of `bounds`
    probes: Singles  # of the scan's own points. The first QUICK_PROBES are spread over all its surfaces too
    noise: float  # the points' scatter about smooth surfaces
    near_range: float  # to its nearest surroundings, which is about a tripod's height
    moved_share: float  # of its surfaces, that passers-by and opened doors could make up
    is_recovered: bool = False  # the position is evident from the points alone, so it is good only to centimetres

    @cached_property
    def is_panoramic(self) -> bool:
        """The scanner's position is known, and it had returns from most directions, as one on a tripod indoors has."""
        return self.is_evident and bool((self.bounds[..., 0] > 0).mean() > MIN_PANORAMIC_FILL)

    @cached_property
    def sweeps_all_round(self) -> bool:
        """The scanner's position is known, and it had returns on every side, as a spinning lidar has too."""
        return self.is_evident and bool(np.sort((self.bounds[..., 0] > 0).mean(axis=(1, 2)))[-4] > MIN_SWEPT_FILL)

    def count(self, points: Singles, poses: Floats, margin: float, threads: int = 1) -> Ids:
        """Counts, for each pose, another scan's points that stand in free space and that lie on what was seen."""
        poses = np.ascontiguousarray(poses)
        return count_against(self.bounds, self.position, self.step, points, poses, margin, RANGE_SLOPE, threads)

    def sees_through(self, points: Singles, pose: Floats, margin: float) -> Flags:
        """Flags the points of another scan that stand in free space at a pose."""
        pose = np.ascontiguousarray(pose)
        return in_front_of(self.bounds, self.position, self.step, points, pose, margin, RANGE_SLOPE)


def view_of(points: Singles, cell: float, detail: PointIndex, viewpoint: Viewpoint, threads: int) -> View:
    """Builds a scan's view. `points` are one to a `cell`, and `detail` holds the finest points."""
    position, is_evident, is_recovered = viewpoint
    chosen = evenly(len(points), PROBES)
    quick = evenly(len(chosen), QUICK_PROBES)
    places = points.take(np.concatenate([chosen[quick], np.delete(chosen, quick)]), axis=0)
    # A voxel's mean hangs in the air at a corner, so each is replaced by the nearest of the finest points.
    ids, solid = detail.nearest(places, np.inf, threads)[0], detail.points
    some = ids[evenly(len(ids), NOISE_PLACES)]
    roughness = roughness_at(detail, solid[some])
    may_be_dusty = is_evident and (roughness > LOOSE_CELLS * cell).mean() > MIN_LOOSE_SHARE
    if may_be_dusty and (cluster_sizes(solid, position, some) <= SPECKS).mean() > MIN_DUST_SHARE:
        sizes = cluster_sizes(solid, position, np.arange(len(solid), dtype=np.int32))
        if (is_probe := sizes[ids] > SPECKS_AMONG_PROBES).any():
            ids, solid = ids[is_probe], solid.compress(sizes > SPECKS, axis=0)
            roughness = roughness_at(detail, detail.points[ids[evenly(len(ids), NOISE_PLACES)]])
    probes, noise = detail.points.take(ids, axis=0), quantile(roughness, NOISE_QUANTILE)
    step = quantile(lengths(probes - position), 0.999) / RANGE_STEPS
    bounds = range_bounds(solid, position, step)
    ranges = bounds[:, ::4, ::4, 0]
    near = step * quantile(ranges[ranges > 0], NEAR_DIRECTIONS_SHARE) if ranges.any() else np.inf
    moved_share = min(MAX_MOVED_SHARE, MOVED_AREA_NEAR_RANGES * float(near / cell) ** 2 / len(points))
    return View(position, is_evident, bounds, step, probes, noise, float(near), moved_share, is_recovered)
