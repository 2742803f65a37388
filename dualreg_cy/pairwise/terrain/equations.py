"""The equations for a pose between two reliefs. Each kind of surface sets only the directions that it holds.

The pattern sets the place in plan and the heading: a crown that has grown, or that another sensor sees higher, is
still in its place. Smooth, unchanged ground sets the height and the tilt. Lengths are in cells, and `offsets` are
x and y from the overlap's centre, in its radii.
"""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.patterns import pattern_sums
from dualreg_cy.core.geometry import Floats, Ids, quantile
from dualreg_cy.core.robust import LinearFactor, geman_mcclure, optimise

MIN_DISCORD = 0.05  # of a block's pattern: none counts for more than forty that disagree
MAX_NOISE_SHARE = 0.75  # the most of the stiffness that a step puts down to noise
ROUGHNESS_SHARE = 0.3  # rough places hold less, even where the clouds agree, as crowns grow
MIN_NOISE_CELLS = 1e-3
EVENEST_SHARE = 0.1  # of the blocks; none is trusted more than these
HEIGHT_ROUNDS = 6
MEDIAN_SAMPLE = 2000
OUTLIER_MEDIANS = 3.0
PARTS_ACROSS, PARTS_SPAN_RADII = 5, 3
MIN_STIFFNESS_SHARE = 1e-9  # of the trace, so that a direction that nothing holds can still be divided by


@dataclass(frozen=True)
class PartSums:
    """Normal equations that are summed for each part of an overlap, so that any part can be left out."""

    stiffness: Floats  # parts × unknowns × unknowns
    noise: Floats  # the same, of what the two clouds' slopes disagree by
    gradient: Floats  # parts × unknowns

    def first(self, count: int) -> "PartSums":
        """Returns the equations of the first `count` unknowns, with the others held."""
        return PartSums(self.stiffness[:, :count, :count], self.noise[:, :count, :count], self.gradient[:, :count])

    def step(self) -> Floats:
        return _solved(*(own.sum(axis=0) for own in self._sums))

    def covariance(self) -> Floats:
        """Estimates the covariance by a jackknife over the parts of the overlap, which needs no model of the noise."""
        return gram((_solved(*(own.sum(axis=0) - own for own in self._sums)) - self.step()).T)

    def noise_share(self) -> float:
        """Returns the largest share that noise has in the stiffness of any direction. Near 1, nothing else holds it."""
        return float(_noise_shares(self.stiffness.sum(axis=0), self.noise.sum(axis=0))[0].max())

    @property
    def _sums(self) -> tuple[Floats, Floats, Floats]:
        return self.stiffness, self.noise, self.gradient


@dataclass(frozen=True)
class Heights:
    """A fit of a lift, and of tilts about x and y unless it is level."""

    lift: Floats
    gaps: Floats  # that are left after the fit
    weights: Floats
    offsets: Floats

    def covariance(self) -> Floats:
        rows, parts = [*_plane_rows(self.offsets)[: len(self.lift)], self.gaps], _parts(self.offsets)
        sums = np.array([[np.bincount(parts, weighted * row) for row in rows] for weighted in rows * self.weights]).T
        return PartSums(sums[:, :-1, :-1], np.zeros_like(sums[:, :-1, :-1]), sums[:, -1, :-1]).covariance()


def _parts(offsets: Floats) -> Ids:
    """Numbers the square part of the overlap in which each place lies."""
    x, y = np.clip((offsets / PARTS_SPAN_RADII + 0.5) * PARTS_ACROSS, 0, PARTS_ACROSS - 1).astype(np.int64)
    return x * PARTS_ACROSS + y


def _noise_shares(stiffness: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Returns the generalised eigenvalues and eigenvectors of the noise against the stiffness."""
    least = MIN_STIFFNESS_SHARE * np.trace(stiffness, axis1=-2, axis2=-1)[..., None, None] + 1e-30
    strengths, axes = np.linalg.eigh(stiffness)
    whitening = axes / np.sqrt(np.maximum(strengths[..., None, :], least))
    shares, directions = np.linalg.eigh(whitening.swapaxes(-1, -2) @ noise @ whitening)
    return shares, whitening @ directions


def _solved(stiffness: Floats, noise: Floats, gradient: Floats) -> Floats:
    """Solves for a step without the stiffness that noise in the slopes gives, which seems to hold flat ground."""
    shares, basis = _noise_shares(stiffness, noise)
    along = np.einsum("...ij,...i->...j", basis, gradient) / (1 - np.minimum(shares, MAX_NOISE_SHARE))
    return -np.einsum("...ij,...j->...i", basis, along)


def plan_equations(own: Floats, under: Floats, offsets: Floats, blocks: Ids) -> PartSums:
    """Builds the equations for a turn, a shift in x and y, and a scale, from two reliefs' patterns at the same places.

    `own` and `under` each hold two patterns, and then their slopes in x and y.
    """
    return PartSums(*pattern_sums(own, under, offsets, blocks, _parts(offsets), PARTS_ACROSS**2, MIN_DISCORD))


def _plane_rows(offsets: Floats) -> list[Floats]:
    return [np.ones(offsets.shape[1]), offsets[1], -offsets[0]]


def off_plane(heights: Floats, offsets: Floats) -> Floats:
    """Returns each height over the plane that fits them all by least squares."""
    rows = np.array(_plane_rows(offsets))
    factor = LinearFactor(rows, heights - heights.mean(), lambda gaps, _: np.ones(len(gaps)))
    return factor.residuals_at(optimise(factor, np.zeros(3), [0]))


def fit_heights(gaps: Floats, roughness: Floats, offsets: Floats, blocks: Ids, level: bool) -> Heights:
    """Fits the lift and tilts that close the gaps between two grounds. A block counts by how even its gaps are."""
    few, sizes = slice(None, None, len(gaps) // MEDIAN_SAMPLE + 1), np.maximum(np.bincount(blocks), 1)
    trust = weights = np.ones(0)

    def block_means(values: Floats) -> Floats:
        return (np.bincount(blocks, values) / sizes).take(blocks)

    def kernel(gaps: Floats, round_: float) -> Floats:
        nonlocal trust, weights
        if round_ < 2:  # the first round takes out a tilt, which would make every block seem uneven
            uneven = block_means((gaps - block_means(gaps)) ** 2) + (ROUGHNESS_SHARE * roughness) ** 2
            trust = 1 / (uneven + (quantile(uneven[few], EVENEST_SHARE) + MIN_NOISE_CELLS**2))
        middle = _weighted_median(gaps[few], trust[few])
        scale = OUTLIER_MEDIANS * _weighted_median(np.abs(gaps[few] - middle), trust[few]) + MIN_NOISE_CELLS
        weights = trust * geman_mcclure(gaps - middle, scale**2)
        return weights

    factor = LinearFactor(np.array(_plane_rows(offsets)[: 1 if level else 3]), gaps, kernel)
    lift = optimise(factor, np.zeros(len(factor.rows)), range(HEIGHT_ROUNDS))
    return Heights(lift, factor.residuals_at(lift), weights, offsets)


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])
