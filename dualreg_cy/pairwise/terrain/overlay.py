"""The fit of one relief on another, in which each kind of surface sets only what it holds.

The pattern sets the place in plan and the heading: a crown that has grown, or that another sensor sees higher, is
still in its place. Smooth, unchanged ground sets the height and the tilt. Lengths are in cells.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Flags, Floats, Ids, Singles, move, translation

from .rasters import Relief, sampled, slopes_of

BLOCK_CELLS = 4  # the two clouds' agreement is weighed block by block
CELLS_PER_FEATURE = 8  # neighbouring cells of a pattern are alike, so this many count as one
MIN_CELLS = 60
ROUNDS = 12
SETTLED_CELLS = 0.004
MAX_STEP_CELLS = 1.0
MIN_DISCORD = 0.05  # of a block's pattern: none counts for more than twenty that disagree
MAX_NOISE_SHARE = 0.75  # of the slopes, that a step makes up for
ROUGHNESS_SHARE = 0.3  # rough places hold less, even where the clouds agree, as crowns grow
MIN_NOISE_CELLS = 1e-3
HEIGHT_ROUNDS = 6
OUTLIER_MEDIANS = 3.0
PARTS_ACROSS = 5  # the uncertainty is how far the fit moves when one part of the overlap is left out
CHANGE_NOISES = 5
STABLE_SHARE = 0.25  # of the overlap, at least, is taken to be unchanged


@dataclass(frozen=True)
class Firm:
    """The heights of what a cloud has for ground."""

    heights: Singles
    known: Flags


@dataclass(frozen=True)
class Overlay:
    """How two reliefs lie on each other once the first has been moved."""

    motion: Floats  # 4×4, with the scale if that was free
    correlation: float  # of the patterns
    features: float  # how many independent ones the overlap holds
    explained: float  # how much closer the stable heights lie to each other than to a plane
    overlap: float  # of the smaller cloud
    centre: Floats
    radius: float
    noise: float  # of the stable ground's heights
    changed: Floats  # (N, 3): the places whose height differs by more than that and their roughness explain
    changed_share: float
    covariance: Floats  # of a turn about the centre, a shift and the scale
    growth: float  # by which the first cloud would fit better, less 1

    @property
    def growth_sigma(self) -> float:
        return float(np.sqrt(self.covariance[6, 6]))

    @property
    def significance(self) -> float:
        """The correlation, in standard deviations of that between unrelated places."""
        return self.correlation * np.sqrt(self.features)


def overlay(
    moving: tuple[Relief, Firm],
    staying: tuple[Relief, Firm],
    footprint: float,
    level: bool,
    with_scale: bool,
    rounds: int,
) -> Overlay | None:
    """The reliefs share a grid, and lie within two or three cells of their fit. None if they hardly overlap.

    `footprint` is the smaller cloud's whole area.
    """
    (relief, firm), (other, other_firm) = moving, staying
    x, y = np.nonzero(relief.known)
    places = np.column_stack([x, y, relief.heights[0, x, y]])
    blocks = x // BLOCK_CELLS * (relief.known.shape[1] // BLOCK_CELLS + 1) + y // BLOCK_CELLS
    own = np.concatenate([relief.pattern, *slopes_of(relief)])[:, x, y]
    images = np.concatenate([other.pattern, *slopes_of(other), other.known[None]])
    motion, step = np.eye(4), np.zeros(3)
    for left in range(rounds, -1, -1):
        moved = move(places, motion)
        under = sampled(images, moved[:, 0], moved[:, 1])
        if (shared := under[6] > 0.99).sum() < MIN_CELLS:
            return None
        centre = moved[shared].mean(axis=0)
        offsets = moved[shared] - centre
        radius = float(np.sqrt((offsets[:, :2] ** 2).sum(axis=1).mean()))
        equations = partial(_plan_equations, own[:, shared], under[:6, shared], offsets / radius, blocks[shared])
        plan = equations(with_scale)
        step = plan.step()
        if not left or np.linalg.norm(step) < SETTLED_CELLS:
            break
        step *= min(1, MAX_STEP_CELLS / np.linalg.norm(step))
        growth = 1 + step[3] / radius if with_scale else 1
        motion = _about(centre, [0, 0, step[0] / radius], [step[1], step[2], 0], growth) @ motion

    ground = move(np.column_stack([x, y, firm.heights[x, y]]), motion)
    below = sampled(np.array([other_firm.heights, other_firm.known, other.contrast]), ground[:, 0], ground[:, 1])
    if (both := firm.known[x, y] & (below[1] > 0.99)).sum() < MIN_CELLS:
        return None
    ground, roughness = ground[both], np.hypot(relief.contrast[x, y], below[2])[both]
    height, lift, gaps, noises = _height_fit(
        ground[:, 2] - below[0, both], roughness, (ground - centre) / radius, blocks[both], level
    )
    noise = float(np.sqrt(np.average(gaps**2, weights=height.weights)))
    is_changed = np.abs(gaps) > CHANGE_NOISES * np.hypot(noise, noises)
    tilt = [0, 0, 0] if level else [lift[1] / radius, lift[2] / radius, 0]
    covariance = np.zeros((7, 7))
    for axes, part in (([2, 3, 4, 6], plan), ([5, 0, 1], height)):
        covariance[np.ix_(*[axes[: len(part.rows)]] * 2)] = part.covariance()
    scaled = plan if with_scale else equations(True)
    covariance[6, 6] = covariance[6, 6] or scaled.covariance()[3, 3]
    per_length = np.array([1 / radius] * 3 + [1] * 3 + [1 / radius])
    rows = np.array([np.ones(len(ground)), *(ground - centre)[:, :2].T])
    plane = Equations(rows, ground[:, 2], np.ones(len(ground)), ground).step()
    unevenness, misfit = np.quantile(
        np.abs([ground[:, 2] + np.einsum("i,in->n", plane, rows), gaps]), STABLE_SHARE, axis=1
    )
    a, b = own[:2, shared], under[:2, shared]
    return Overlay(
        _about(centre, tilt, [0, 0, lift[0]], 1) @ motion,
        float((a * b).sum() / np.sqrt((a**2).sum() * (b**2).sum() + 1e-30)),
        shared.sum() / CELLS_PER_FEATURE,
        float(unevenness / (misfit + MIN_NOISE_CELLS)),
        min(1.0, float(shared.sum() / footprint)),
        centre,
        radius,
        noise,
        ground[is_changed],
        float(is_changed.mean()),
        covariance * np.outer(per_length, per_length),
        float(scaled.step()[3] / radius),
    )


@dataclass(frozen=True)
class Equations:
    rows: Floats  # unknowns × N
    gaps: Floats
    weights: Floats
    offsets: Floats  # N × 3, from the overlap's centre, in its radii
    noise_rows: Floats | None = None  # what the two clouds' slopes disagree by
    sums: Floats | None = None  # of the two patterns, whose differences are the gaps

    def step(self) -> Floats:
        gradient = np.einsum("in,n->i", self.rows, self.weights * self.gaps)
        if self.noise_rows is not None and self.sums is not None:
            # This leaves each pattern times the other's slope, in which neither's noise meets itself.
            gradient = (gradient - np.einsum("in,n->i", self.noise_rows, self.weights * self.sums)) / 2
        return -np.linalg.solve(self._stiffness(), gradient)

    def _stiffness(self) -> Floats:
        """Noise in the slopes would seem to hold flat ground in place, so its share is taken off."""
        whole = np.einsum("in,jn->ij", self.rows * self.weights, self.rows)
        whole += np.eye(len(whole)) * (1e-9 * np.trace(whole) + 1e-30)
        if self.noise_rows is None:
            return whole
        root = np.linalg.cholesky(whole)
        noise = np.linalg.solve(root, np.einsum("in,jn->ij", self.noise_rows * self.weights, self.noise_rows))
        axes, shares, _ = np.linalg.svd(np.linalg.solve(root, noise.T))
        return root @ (axes * (1 - np.minimum(shares, MAX_NOISE_SHARE))) @ axes.T @ root.T

    def covariance(self) -> Floats:
        """By the jackknife, which needs no model of the noise and shows what rests on one feature alone."""
        across = np.clip((self.offsets[:, :2] / 3 + 0.5) * PARTS_ACROSS, 0, PARTS_ACROSS - 1).astype(int)
        parts, moves = across @ [PARTS_ACROSS, 1], []
        whole = self.step()
        for part in np.unique(parts):
            moves.append(replace(self, weights=self.weights * (parts != part)).step() - whole)
        return np.einsum("ni,nj->ij", moves, moves)


def _plan_equations(own: Singles, under: Singles, offsets: Floats, blocks: Ids, with_scale: bool) -> Equations:
    """For a turn, a shift in x and y, and a scale. Each place gives one equation for each layer."""
    x, y = np.tile(offsets[:, :2].T.astype(np.float32), 2)

    def rows(slopes: Singles) -> Singles:
        east, north = slopes.reshape(2, -1) / -2
        return np.array([x * north - y * east, east, north, x * east + y * north][: 4 if with_scale else 3])

    gaps = own[:2] - under[:2]
    weights = np.concatenate([1 / (_block_means(layer**2, blocks) + MIN_DISCORD) for layer in gaps])
    return Equations(
        rows(own[2:] + under[2:]),
        gaps.ravel(),
        weights,
        np.tile(offsets, (2, 1)),
        rows(own[2:] - under[2:]),
        (own[:2] + under[:2]).ravel(),
    )


def _height_fit(
    gaps: Floats, roughness: Singles, offsets: Floats, blocks: Ids, level: bool
) -> tuple[Equations, Floats, Floats, Floats]:
    """The equations, the lift and tilts, the gaps that are left, and what each place's roughness would explain."""
    rows = np.array([np.ones(len(gaps)), offsets[:, 1], -offsets[:, 0]][: 1 if level else 3])
    lift = np.zeros(len(rows))
    for turn in range(HEIGHT_ROUNDS):
        if turn < 2:  # the first round takes out a tilt, which would make every block seem uneven
            uneven = _block_means((gaps - _block_means(gaps, blocks)) ** 2, blocks) + (ROUGHNESS_SHARE * roughness) ** 2
            trust = 1 / (uneven + np.quantile(uneven, 0.1) + MIN_NOISE_CELLS**2)
        few = slice(None, None, len(gaps) // 2000 + 1)
        middle = _median(gaps[few], trust[few])
        scale = OUTLIER_MEDIANS * _median(np.abs(gaps[few] - middle), trust[few]) + MIN_NOISE_CELLS
        equations = Equations(rows, gaps, trust / (1 + ((gaps - middle) / scale) ** 2) ** 2, offsets)
        step = equations.step()
        lift, gaps = lift + step, gaps + np.einsum("i,in->n", step, rows)
    return Equations(rows, gaps, equations.weights, offsets), lift, gaps, ROUGHNESS_SHARE * roughness


def _block_means(values: Floats, blocks: Ids) -> Floats:
    return (np.bincount(blocks, values) / np.maximum(np.bincount(blocks), 1)).astype(values.dtype)[blocks]


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(totals, totals[-1] / 2)]])


def _about(centre: Floats, turn: list[float], shift: list[float], growth: float) -> Floats:
    motion = np.eye(4)
    motion[:3, :3] = growth * Rotation.from_rotvec(turn).as_matrix()
    return translation(centre + shift) @ motion @ translation(-centre)
