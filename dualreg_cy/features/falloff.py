"""The station of a tripod's scan, from the way in which its returns thin out with range."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy.core.geometry import Floats, Ids, Singles, evenly, lengths, quantile, row_dots
from dualreg_cy.core.robust import Equations, cauchy, normal_equations, optimise

from .surface import Surface

SAMPLE = 1000
MIN_STEEP_SHARE = 0.03  # of a tripod's returns lie over 45° up or down. A spinning lidar has next to none
DISCS, MIN_DISCS = 300, 25
DISC_VOXELS = 0.6  # a disc's radius, which takes in some twenty of the thinned points
MAX_FLATNESS = 0.01
MIN_COUNT_RATIO = 4  # of full cells over typical ones. A cloud that was thinned evenly has less
SOFTENING_VOXELS = np.geomspace(2, 0.1, 12)  # the density is infinite on the scanner's axis, which would trap the fit
# Of the density's logarithm about the model. Tripods give up to 0.1, and a spinning lidar twice that.
MAX_SCATTER = 0.15
MAX_SIGMA_VOXELS = 0.04  # errors reach three sigmas
SIGMA_PER_MEDIAN = 1.48


def stations_by_falloff(points: Singles, counts: Singles, surface: Surface) -> list[Floats]:
    """Returns the places from which an upright scanner gives these `counts` of returns, the highest first.

    There may be none. There are two on open ground, whose density is the same from below.
    """
    some = evenly(len(counts), SAMPLE)
    if quantile(counts[some], 0.98) < MIN_COUNT_RATIO * quantile(counts[some], 0.5):
        return []
    start = np.average(points[some], axis=0, weights=counts[some]).astype(float)  # most returns lie near the scanner
    rays = points[some] - start
    if np.average(2 * rays[:, 2] ** 2 > row_dots(rays, rays), weights=counts[some]) < MIN_STEEP_SHARE:
        return []
    flat = surface.flatter_than(MAX_FLATNESS)
    if not len(flat) or len((discs := _discs_near(start, points, counts, surface, flat)).centres) < MIN_DISCS:
        return []
    softenings = SOFTENING_VOXELS * surface.voxel
    level = -quantile(discs.misfit(np.r_[start, 0], softenings[0])[0], 0.5)
    found = optimise(discs, np.r_[start, level], softenings, levers=np.array([1, 1, 1, surface.voxel]))
    scatter = _scatter(discs.misfit(found, softenings[-1])[0])
    information = discs(found, softenings[-1])[0]
    least = np.linalg.eigvalsh(
        information[:3, :3] - np.outer(information[3, :3], information[3, :3]) / information[3, 3]
    )
    if not (scatter < MAX_SCATTER and scatter**2 < least[0] * (MAX_SIGMA_VOXELS * surface.voxel) ** 2):
        return []
    nearest = discs.log_counts.argmax()
    normal = discs.normals[nearest]
    mirrored = found - np.r_[2 * normal * (normal @ (found[:3] - discs.centres[nearest])), 0]
    mirrored = optimise(discs, mirrored, softenings[-2:])
    fits = [one[:3] for one in (found, mirrored) if _scatter(discs.misfit(one, softenings[-1])[0]) < MAX_SCATTER]
    return sorted(fits, key=lambda place: -place[2])


@dataclass(frozen=True)
class _Discs:
    """Pieces of flat surface. The unknowns are the station, and the logarithm of the scanner's resolution."""

    centres: Floats
    normals: Floats
    log_counts: Floats

    def misfit(self, unknowns: Floats, softening: float) -> tuple[Floats, Floats]:
        """Returns the residuals and their derivatives.

        Rays in even steps of azimuth and elevation give a density of cos(incidence) / (range² · cos(elevation)).
        """
        rays = unknowns[:3] - self.centres
        heights, in_plan = row_dots(rays, self.normals), rays * [1, 1, 0]
        height_sq, range_sq, plan_sq = (
            np.array([heights**2, row_dots(rays, rays), row_dots(rays, in_plan)]) + softening**2
        )
        residuals = np.log(np.sqrt(height_sq / plan_sq) / range_sq) + unknowns[3] - self.log_counts
        slopes = self.normals.T * (heights / height_sq) - 2 * rays.T / range_sq - in_plan.T / plan_sq
        return residuals, np.ascontiguousarray(np.vstack([slopes, np.ones(len(rays))]))

    def __call__(self, unknowns: Floats, softening: float) -> Equations:
        residuals, rows = self.misfit(unknowns, softening)
        return normal_equations(rows, residuals, cauchy(residuals, _scatter(residuals) ** 2))


def _scatter(residuals: Floats) -> float:
    return SIGMA_PER_MEDIAN * quantile(np.abs(residuals), 0.5) + 1e-9


def _discs_near(start: Floats, points: Singles, counts: Singles, surface: Surface, flat: Ids) -> _Discs:
    """Counts the returns on discs that do not overlap. Near ones are taken, as their density changes fastest."""
    flat = flat[np.argsort(lengths(surface.points[flat] - start), kind="stable")[: 2 * DISCS]]
    flat, radius = flat[evenly(len(flat), DISCS)], DISC_VOXELS * surface.voxel
    gaps_sq = sum((along[:, None] - along) ** 2 for along in surface.points[flat].T)
    flat = flat[~np.tril(gaps_sq < (1.6 * radius) ** 2, -1).any(axis=1)]  # rims may overlap, as they weigh little
    discs, distance_sq = PointIndex(surface.points[flat], 1).nearest(points, radius, 1)
    on = np.flatnonzero(discs >= 0)
    totals = np.bincount(discs[on], counts[on] * (1 - distance_sq[on] / radius**2), len(flat))
    flat = flat[totals > 0]
    return _Discs(surface.points[flat].astype(float), surface.normals[flat].astype(float), np.log(totals[totals > 0]))
