"""What two reliefs say of a pose. Each kind of surface sets only the directions that it holds.

The pattern sets the place in plan and the heading: a crown that has grown, or that another sensor sees higher, is
still in its place. Smooth, unchanged ground sets the height and the tilt. Lengths are in cells, and `offsets` are
x and y from the overlap's centre, in its radii.
"""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.patterns import pattern_sums
from dualreg_cy.core.geometry import Floats, Ids, quantile

MIN_DISCORD = 0.05  # of a block's pattern: none counts for more than forty that disagree
MAX_NOISE_SHARE = 0.75  # of the slopes, that a step makes up for
ROUGHNESS_SHARE = 0.3  # rough places hold less, even where the clouds agree, as crowns grow
MIN_NOISE_CELLS = 1e-3
EVENEST_SHARE = 0.1  # of the blocks; none is trusted more than these
HEIGHT_ROUNDS = 6
MEDIAN_SAMPLE = 2000
OUTLIER_MEDIANS = 3.0
PARTS_ACROSS, PARTS_SPAN_RADII = 5, 3
DAMPING = 1e-9


@dataclass(frozen=True)
class Equations:
    """Sums over each part of an overlap."""

    stiffness: Floats  # parts × unknowns × unknowns
    noise: Floats  # the same, of what the two clouds' slopes disagree by
    gradient: Floats  # parts × unknowns

    def first(self, count: int) -> "Equations":
        """With the other unknowns held."""
        return Equations(self.stiffness[:, :count, :count], self.noise[:, :count, :count], self.gradient[:, :count])

    def step(self) -> Floats:
        return _solved(*(own.sum(axis=0) for own in self._sums))

    def covariance(self) -> Floats:
        """From how far the fit moves when a part of the overlap is left out. That needs no model of the noise."""
        return gram((_solved(*(own.sum(axis=0) - own for own in self._sums)) - self.step()).T)

    def noise_share(self) -> float:
        """Of the stiffness, along the direction where it is greatest. Near 1, only noise holds that direction."""
        return float(_noise_shares(self.stiffness.sum(axis=0), self.noise.sum(axis=0))[0].max())

    @property
    def _sums(self) -> tuple[Floats, Floats, Floats]:
        return self.stiffness, self.noise, self.gradient


@dataclass(frozen=True)
class Heights:
    """A fit of a lift, and of tilts about x and y unless it is level."""

    lift: Floats
    gaps: Floats  # that are left
    weights: Floats
    offsets: Floats

    def covariance(self) -> Floats:
        rows, parts = [*_plane_rows(self.offsets)[: len(self.lift)], self.gaps], _parts(self.offsets)
        sums = np.array([[np.bincount(parts, weighted * row) for row in rows] for weighted in rows * self.weights]).T
        return Equations(sums[:, :-1, :-1], np.zeros_like(sums[:, :-1, :-1]), sums[:, -1, :-1]).covariance()


def _parts(offsets: Floats) -> Ids:
    x, y = np.clip((offsets / PARTS_SPAN_RADII + 0.5) * PARTS_ACROSS, 0, PARTS_ACROSS - 1).astype(np.int64)
    return x * PARTS_ACROSS + y


def _noise_shares(stiffness: Floats, noise: Floats) -> tuple[Floats, Floats]:
    least = DAMPING * np.trace(stiffness, axis1=-2, axis2=-1)[..., None, None] + 1e-30
    strengths, axes = np.linalg.eigh(stiffness)
    whitening = axes / np.sqrt(np.maximum(strengths[..., None, :], least))
    shares, directions = np.linalg.eigh(whitening.swapaxes(-1, -2) @ noise @ whitening)
    return shares, whitening @ directions


def _solved(stiffness: Floats, noise: Floats, gradient: Floats) -> Floats:
    """Noise in the slopes would seem to hold flat ground in place, so its share of the stiffness is taken off."""
    shares, basis = _noise_shares(stiffness, noise)
    along = np.einsum("...ij,...i->...j", basis, gradient) / (1 - np.minimum(shares, MAX_NOISE_SHARE))
    return -np.einsum("...ij,...j->...i", basis, along)


def plan_equations(own: Floats, under: Floats, offsets: Floats, blocks: Ids) -> Equations:
    """For a turn, a shift in x and y, and a scale. `own` and `under` are two patterns, then their slopes in x and y."""
    return Equations(*pattern_sums(own, under, offsets, blocks, _parts(offsets), PARTS_ACROSS**2, MIN_DISCORD))


def _plane_rows(offsets: Floats) -> list[Floats]:
    return [np.ones(offsets.shape[1]), offsets[1], -offsets[0]]


def over_plane(heights: Floats, weights: Floats | None, offsets: Floats, level: bool) -> tuple[Floats, Floats]:
    """The lift and tilts that best take some heights to 0, and what is left of those."""
    rows = np.array([*_plane_rows(offsets)[: 1 if level else 3], heights])
    sums = gram(rows, weights)[:-1]
    lift = -np.linalg.solve(sums[:, :-1] + (DAMPING * np.trace(sums) + 1e-30) * np.eye(len(sums)), sums[:, -1])
    return lift, np.einsum("i,in->n", np.append(lift, 1), rows)


def fit_heights(gaps: Floats, roughness: Floats, offsets: Floats, blocks: Ids, level: bool) -> Heights:
    """A block counts by how even its gaps are."""
    lift, few = np.zeros(1 if level else 3), slice(None, None, len(gaps) // MEDIAN_SAMPLE + 1)
    sizes = np.maximum(np.bincount(blocks), 1)

    def block_means(values: Floats) -> Floats:
        return (np.bincount(blocks, values) / sizes).take(blocks)

    for number in range(HEIGHT_ROUNDS):
        if number < 2:  # the first round takes out a tilt, which would make every block seem uneven
            uneven = block_means((gaps - block_means(gaps)) ** 2) + (ROUGHNESS_SHARE * roughness) ** 2
            trust = 1 / (uneven + (quantile(uneven[few], EVENEST_SHARE) + MIN_NOISE_CELLS**2))
        middle = _median(gaps[few], trust[few])
        scale = OUTLIER_MEDIANS * _median(np.abs(gaps[few] - middle), trust[few]) + MIN_NOISE_CELLS
        weights = trust / (1 + ((gaps - middle) / scale) ** 2) ** 2
        step, gaps = over_plane(gaps, weights, offsets, level)
        lift += step
    return Heights(lift, gaps, weights, offsets)


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])
