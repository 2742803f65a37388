"""The station of an indoor scan, as the one place from which none of its surfaces stands in front of another."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dualreg_cy._kernels.visibility import covered_share, range_image
from dualreg_cy.core.geometry import Floats, Singles, evenly, singles

from .surface import Surface, fit_surface

MAX_FLATNESS = 0.05  # leaves out edges, foliage and dust
DISC_CELLS = 0.3  # so small that no disc overhangs the edge of its surface
DEPTH_CELLS = 2
PROBES = 30_000
MIN_FLAT_SHARE = 0.5
MIN_ENCLOSED = 0.8  # of all directions hold returns. In the open, less and less is hidden from ever higher up
STARTS, BEST_STARTS = 96, 8
START_SHARE = 0.4  # of the way from the middle to a surface. Close to one, little is covered by chance
COARSE_STEPS, FINE_STEPS = np.array([4, 2, 1]), np.array([1 / 2, 1 / 4, 1 / 8])  # voxels
HOPS, BEST_HOPS, MAX_HOPS = (1, 2), 2, 3  # pillars fix the plan, and beams can leave a false least at another height
MAX_MOVES = 12  # at one length of step
MAX_COVERED = 0.03  # passers-by and windows leave this much at a true station
# Half a voxel from a sure station more is covered: by this factor, by this many sigmas of the count, and by a
# share that is more than the thinning of edges can cause.
PIN_VOXELS, MIN_RISE, MIN_RISE_SIGMAS, MIN_RISE_SHARE = 0.5, 1.3, 3, 0.003
DISC_FILL = np.pi / 2 * DISC_CELLS**2  # of their surface
AXES = np.r_[np.eye(3), -np.eye(3)]
WAYS = np.r_[AXES, np.array(list(product([-1, 1], repeat=3))) / np.sqrt(3)]


@dataclass(frozen=True)
class Shadows:
    """A scan's flat surfaces as small discs, and the points that they may cover."""

    centres: Singles
    normals: Singles
    probes: Singles
    cell: float
    ways: Floats  # WAYS, turned to the building's axes, since little changes along its edges

    @classmethod
    def of(cls, surface: Surface) -> "Shadows":
        flat = surface.flatter_than(MAX_FLATNESS)
        probes = surface.points[surface.supported[evenly(len(surface.supported), PROBES)]]
        normals = surface.normals[flat]
        axes = np.linalg.eigh(np.einsum("ni,nj->ij", normals, normals, dtype=float))[1]
        return cls(surface.points[flat], normals, probes, surface.voxel, WAYS @ axes.T)

    def covered_from(self, place: Floats) -> float:
        """Estimates the share of the probes that lie behind a surface."""
        radius, margin = DISC_CELLS * self.cell, DEPTH_CELLS * self.cell
        return covered_share(self.probes, self.centres, self.normals, singles(place), radius, margin) / DISC_FILL

    def descend(self, place: Floats, steps: Floats) -> Floats:
        """Takes the steps that cover less, of each length in turn, until none of the 14 directions gains."""
        least = self.covered_from(place)
        for step in steps:
            ways = self.ways
            for _ in range(MAX_MOVES):
                shares = ((way, self.covered_from(place + step * way)) for way in ways)
                if (better := next(((way, share) for way, share in shares if share < least), None)) is None:
                    break
                place, least = place + step * better[0], better[1]
                ways = ways[np.argsort(-ways @ better[0], kind="stable")]  # the same way is likely to gain again
        return place

    def is_least_at(self, place: Floats, distance: float) -> bool:
        own = self.covered_from(place)
        return all(self.covered_from(place + distance * axis) > own for axis in AXES)

    def settle(self, start: Floats, voxel: float) -> tuple[Floats, bool]:
        """Descends, and descends again from the best places farther off. Also tells whether the least is sure."""
        ends = [self.descend(start, voxel * FINE_STEPS)]
        for _ in range(MAX_HOPS):
            place = min(ends, key=self.covered_from)
            around = sorted((place + voxel * hop * way for hop in HOPS for way in self.ways), key=self.covered_from)
            ends += [self.descend(one, voxel * FINE_STEPS[1:]) for one in around[:BEST_HOPS]]
            if np.linalg.norm((best := min(ends, key=self.covered_from)) - place) < PIN_VOXELS * voxel:
                rivals = [end for end in ends if np.linalg.norm(end - best) > PIN_VOXELS * voxel]
                return best, self._beats(best, [*rivals, *(best + PIN_VOXELS * voxel * self.ways)])
        return best, False

    def _beats(self, place: Floats, rivals: list[Floats]) -> bool:
        own = self.covered_from(place)
        sigma = np.sqrt((own + 1 / self._chances) / self._chances)
        needed = max(MIN_RISE * own, own + MIN_RISE_SIGMAS * sigma, own + MIN_RISE_SHARE)
        return own < MAX_COVERED and all(self.covered_from(rival) > needed for rival in rivals)

    @property
    def _chances(self) -> float:
        return DISC_FILL * len(self.probes)


def is_indoors(surface: Surface) -> bool:
    """Tells whether a cloud is mostly flat surfaces, which lie all around its middle."""
    if len(surface.flatter_than(MAX_FLATNESS)) <= MIN_FLAT_SHARE * len(surface.supported):
        return False
    image = range_image(surface.points, singles(surface.sample(1000).points.mean(axis=0)), 6, 0)
    return bool(np.isfinite(image[:, 1:-1, 1:-1]).mean() > MIN_ENCLOSED)


def station_by_shadows(points: Singles, cell: float, rough: Surface, voxel: float, threads: int) -> tuple[Floats, bool]:
    """Returns the place from which the least is covered, and whether it is sure. `points` are one to a `cell`."""
    coarse, fine = Shadows.of(rough), Shadows.of(fit_surface(points, cell, threads))
    some, rng = points[evenly(len(points), STARTS)], np.random.default_rng(0)
    centre = np.median(points, axis=0)
    starts = centre + (some - centre) * rng.uniform(0, START_SHARE, (len(some), 1))
    best, least = centre, np.inf
    for start in sorted(starts, key=coarse.covered_from)[:BEST_STARTS]:
        place = coarse.descend(start, voxel * COARSE_STEPS)
        if (share := fine.covered_from(place)) < least:
            (best, is_sure), least = fine.settle(place, voxel), share
            if is_sure:
                return best, True
    return best, False
