"""What two reliefs say of a pose. Each kind of surface sets only the directions that it holds.

The pattern sets the place in plan and the heading: a crown that has grown, or that another sensor sees higher, is
still in its place. Smooth, unchanged ground sets the height and the tilt. Lengths are in cells, and `offsets` are
from the overlap's centre, in its radii.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids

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
    rows: Floats  # unknowns × N
    pulls: Floats  # the same: each equation's part of the gradient
    weights: Floats
    offsets: Floats
    noise_rows: Floats  # what the two clouds' slopes disagree by

    def step(self) -> Floats:
        return _solved(*self._whole)

    def covariance(self) -> Floats:
        """From how far the fit moves when a part of the overlap is left out. That needs no model of the noise."""
        across = np.clip((self.offsets[:, :2] / PARTS_SPAN_RADII + 0.5) * PARTS_ACROSS, 0, PARTS_ACROSS - 1).astype(int)
        parts = (across[:, 0] * PARTS_ACROSS + across[:, 1]).astype(np.uint8)
        order, ends = np.argsort(parts, kind="stable"), np.cumsum(np.bincount(parts))[:-1]
        by_part = (np.split(terms.take(order, axis=-1), ends, axis=-1) for terms in self._terms)
        sums = [np.array(own, float) for own in zip(*map(_sums, *by_part), strict=True)]
        moves = _solved(*(own.sum(axis=0) - own for own in sums)) - _solved(*(own.sum(axis=0) for own in sums))
        return np.einsum("ni,nj->ij", moves, moves)

    def noise_share(self) -> float:
        """Of the stiffness, along the direction where it is greatest. Near 1, only noise holds that direction."""
        return float(_noise_shares(*self._whole[:2])[0].max())

    @property
    def _terms(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.weights, self.rows, self.noise_rows, self.pulls

    @cached_property
    def _whole(self) -> tuple[Floats, Floats, Floats]:
        return _sums(*self._terms)


def _sums(weights: Floats, rows: Floats, noise: Floats, pulls: Floats) -> tuple[Floats, Floats, Floats]:
    squares = [np.einsum("in,jn->ij", own * weights, own).astype(float) for own in (rows, noise)]
    return squares[0], squares[1], np.einsum("in,n->i", pulls, weights)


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


def plan_equations(own: Floats, under: Floats, offsets: Floats, blocks: Ids, with_scale: bool) -> Equations:
    """For a turn, a shift in x and y, and a scale. `own` and `under` are two patterns, then their slopes in x and y."""
    x, y = np.tile(offsets[:, :2].T.astype(np.float32), 2)

    def rows(slopes: Floats) -> Floats:
        east, north = slopes.reshape(2, -1) / -2
        return np.array([x * north - y * east, east, north, x * east + y * north][: 4 if with_scale else 3])

    ours, theirs = rows(own[2:]), rows(under[2:])
    weights = np.concatenate([1 / (_block_means(gaps**2, blocks) + MIN_DISCORD) for gaps in own[:2] - under[:2]])
    # Each pattern meets only the other's slope. With its own, its noise would pull on the scale.
    pulls = own[:2].ravel() * theirs - under[:2].ravel() * ours
    return Equations(ours + theirs, pulls, weights, np.tile(offsets, (2, 1)), ours - theirs)


def plane_equations(heights: Floats, weights: Floats, offsets: Floats, level: bool) -> Equations:
    """For a lift, and tilts about x and y."""
    rows = np.array([np.ones(len(heights)), offsets[:, 1], -offsets[:, 0]][: 1 if level else 3])
    return Equations(rows, rows * heights, weights, offsets, np.zeros_like(rows))


def fit_heights(
    gaps: Floats, roughness: Floats, offsets: Floats, blocks: Ids, level: bool
) -> tuple[Equations, Floats, Floats]:
    """The equations, the lift and tilts, and the gaps that are left. A block counts by how even its gaps are."""
    lift, few = np.zeros(1 if level else 3), slice(None, None, len(gaps) // MEDIAN_SAMPLE + 1)
    for number in range(HEIGHT_ROUNDS):
        if number < 2:  # the first round takes out a tilt, which would make every block seem uneven
            uneven = _block_means((gaps - _block_means(gaps, blocks)) ** 2, blocks) + (ROUGHNESS_SHARE * roughness) ** 2
            trust = 1 / (uneven + np.quantile(uneven[few], EVENEST_SHARE) + MIN_NOISE_CELLS**2)
        middle = _median(gaps[few], trust[few])
        scale = OUTLIER_MEDIANS * _median(np.abs(gaps[few] - middle), trust[few]) + MIN_NOISE_CELLS
        equations = plane_equations(gaps, trust / (1 + ((gaps - middle) / scale) ** 2) ** 2, offsets, level)
        step = equations.step()
        lift, gaps = lift + step, gaps + np.einsum("i,in->n", step, equations.rows)
    return replace(equations, pulls=equations.rows * gaps), lift, gaps


def _block_means(values: Floats, blocks: Ids) -> Floats:
    return (np.bincount(blocks, values) / np.maximum(np.bincount(blocks), 1)).astype(values.dtype)[blocks]


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])
