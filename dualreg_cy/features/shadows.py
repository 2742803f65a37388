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
COARSE_STEPS, FINE_STEPS = np.array([4, 2, 1]), np.array([1 / 2, 1 / 4, 1 / 8])  # voxels
MAX_MOVES = 12  # at one length of step
MAX_COVERED = 0.03  # passers-by and windows leave this much at a true station
# Half a voxel from a sure station more is covered: by this factor, and by this many sigmas of the count.
PIN_VOXELS, MIN_RISE, MIN_RISE_SIGMAS = 0.5, 1.3, 3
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

    @classmethod
    def of(cls, surface: Surface) -> "Shadows":
        flat = surface.flatter_than(MAX_FLATNESS)
        probes = surface.points[surface.supported[evenly(len(surface.supported), PROBES)]]
        return cls(surface.points[flat], surface.normals[flat], probes, surface.voxel)

    def covered_from(self, place: Floats) -> float:
        """Estimates the share of the probes that lie behind a surface."""
        radius, margin = DISC_CELLS * self.cell, DEPTH_CELLS * self.cell
        return covered_share(self.probes, self.centres, self.normals, singles(place), radius, margin) / DISC_FILL

    def descend(self, place: Floats, steps: Floats) -> Floats:
        """Takes the steps that cover less, of each length in turn, until none of the 14 directions gains."""
        least = self.covered_from(place)
        for step in steps:
            ways = WAYS
            for _ in range(MAX_MOVES):
                shares = ((way, self.covered_from(place + step * way)) for way in ways)
                if (better := next(((way, share) for way, share in shares if share < least), None)) is None:
                    break
                place, least = place + step * better[0], better[1]
                ways = WAYS[np.argsort(-WAYS @ better[0], kind="stable")]  # the same way is likely to gain again
        return place

    def is_least_at(self, place: Floats, distance: float) -> bool:
        own = self.covered_from(place)
        return all(self.covered_from(place + distance * axis) > own for axis in AXES)

    def pins(self, place: Floats, distance: float) -> bool:
        """Tells whether little is covered from a place, and clearly more from all around it."""
        own = self.covered_from(place)
        sigma = np.sqrt((own + 1 / self._chances) / self._chances)
        needed = max(MIN_RISE * own, own + MIN_RISE_SIGMAS * sigma)
        around = (self.covered_from(place + distance * way) for way in WAYS)
        return own < MAX_COVERED and all(share > needed for share in around)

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
    some, rng = rough.sample(STARTS).points, np.random.default_rng(0)
    centre = np.median(some, axis=0)
    starts = centre + (some - centre) * rng.uniform(0, 0.7, (len(some), 1))
    best, least = centre, np.inf
    for start in sorted(starts, key=coarse.covered_from)[:BEST_STARTS]:
        place = coarse.descend(start, voxel * COARSE_STEPS)
        if (share := fine.covered_from(place)) < least:
            best, least = fine.descend(place, voxel * FINE_STEPS), share
            if fine.pins(best, PIN_VOXELS * voxel):
                return best, True
    return best, False
