"""One relief fitted onto another, and how well they then agree. Lengths are in cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy._kernels.patterns import under_places
from dualreg_cy._kernels.rasters import sampled
from dualreg_cy.core.geometry import Flags, Floats, move, quantile
from dualreg_cy.core.motions import pose_about

from .equations import MIN_NOISE_CELLS, ROUGHNESS_SHARE, Heights, PartSums, fit_heights, off_plane, plan_equations
from .rasters import Relief, slopes_of

BLOCK_CELLS = 4  # the two clouds' agreement is weighed block by block
CELLS_PER_FEATURE = 8  # neighbouring cells of a pattern are alike, so this many count as one
MIN_CELLS = 60
WHOLLY_KNOWN = 0.99
ROUNDS = 12
SETTLED_CELLS = 0.004
MAX_STEP_CELLS = 1.0
CHANGE_NOISES = 5
STABLE_SHARE = 0.25  # of the overlap, at least, is taken to be unchanged


@dataclass(frozen=True)
class Side:
    """One scan on the grid: its relief for the fit in plan, and its ground for the fit in height."""

    relief: Relief
    ground: Floats  # the heights of what its file classes as firm, or else of its lowest points
    has_ground: Flags


@dataclass(frozen=True)
class Precision:
    covariance: Floats  # of a turn about the centre, and a shift
    growth: float  # the factor by which the first relief would fit best, less 1
    growth_sigma: float
    noise_share: float  # of what holds the worst direction in plan


@dataclass(frozen=True)
class Overlay:
    motion: Floats  # 4×4, of the first relief, with the scale if that was free
    significance: float  # the patterns' correlation, times the root of how many independent features they share
    explained: float  # how many times closer the stable heights lie to each other than to a plane
    cells: int  # the number that both reliefs cover
    centre: Floats
    radius: float
    noise: float  # of the stable ground's heights
    changed: Floats  # (N, 3): the places whose height differs by more than that and their roughness explain
    changed_share: float
    precision: Callable[[], Precision]  # worked out on the first call, which most hypotheses never get


def overlay(moving: Side, staying: Side, level: bool, with_scale: bool, rounds: int) -> Overlay | None:
    """Fits one relief onto another on the same grid, from up to three cells off. Returns None with little overlap."""
    relief, other = moving.relief, staying.relief
    x, y = np.nonzero(relief.known)
    places = np.column_stack([x, y, relief.heights[0, x, y]])
    blocks = x // BLOCK_CELLS * (relief.known.shape[1] // BLOCK_CELLS + 1) + y // BLOCK_CELLS
    own = np.concatenate([relief.pattern, *slopes_of(relief)])[:, x, y].T.copy()
    images, motion = np.concatenate([other.pattern, *slopes_of(other), other.known[None].astype(np.float32)]), np.eye(4)
    unknowns = 4 if with_scale else 3
    for left in range(rounds, -1, -1):
        shared, moved, theirs = under_places(images, move(places, motion), WHOLLY_KNOWN)
        if len(shared) < MIN_CELLS:
            return None
        ours, centre = own.take(shared, axis=0), moved.mean(axis=1)
        offsets = moved[:2] - centre[:2, None]
        radius = float(np.sqrt(np.trace(gram(offsets)) / len(shared)))
        plan = plan_equations(ours, theirs, offsets / radius, blocks.take(shared))
        step = plan.first(unknowns).step()
        if not left or (size := np.linalg.norm(step)) < SETTLED_CELLS:
            break
        step *= min(1, MAX_STEP_CELLS / size)
        growth = 1 + step[3] / radius if with_scale else 1
        motion = pose_about(centre, [0, 0, step[0] / radius], [step[1], step[2], 0], growth) @ motion

    ground = move(np.column_stack([x, y, moving.ground[x, y]]), motion)
    below = sampled(np.stack([staying.ground, staying.has_ground, other.contrast]), ground[:, 0], ground[:, 1])
    if (both := moving.has_ground[x, y] & (below[1] > WHOLLY_KNOWN)).sum() < MIN_CELLS:
        return None
    ground, roughness = ground.compress(both, axis=0), np.sqrt(relief.contrast[x, y] ** 2 + below[2] ** 2)[both]
    offsets = np.array([(ground[:, axis] - centre[axis]) / radius for axis in range(2)])
    heights = fit_heights(ground[:, 2] - below[0, both], roughness, offsets, blocks[both], level)
    gaps, lift = heights.gaps, heights.lift
    noise = float(np.sqrt(gram([gaps], heights.weights)[0, 0] / heights.weights.sum()))
    is_changed = gaps**2 > CHANGE_NOISES**2 * (noise**2 + (ROUGHNESS_SHARE * roughness) ** 2)

    products = gram([own[:, :2].T.ravel() for own in (ours, theirs)])
    correlation = products[0, 1] / np.sqrt(products[0, 0] * products[1, 1] + 1e-30)
    return Overlay(
        pose_about(centre, np.zeros(3) if level else np.append(lift[1:], 0) / radius, [0, 0, lift[0]], 1) @ motion,
        float(correlation * np.sqrt(len(shared) / CELLS_PER_FEATURE)),
        _explained(ground[:, 2], gaps, offsets),
        len(shared),
        centre,
        radius,
        noise,
        ground.compress(is_changed, axis=0),
        float(is_changed.mean()),
        cache(partial(_precision, plan.first(unknowns), plan, heights, radius)),
    )


def _precision(plan: PartSums, scaled: PartSums, heights: Heights, radius: float) -> Precision:
    """Joins the covariances of the fits in plan and in height. `scaled` is the fit in plan with the scale free."""
    covariance, per_length = np.zeros((6, 6)), np.repeat([1 / radius, 1], 3)
    covariance[2:5, 2:5] = plan.covariance()[:3, :3]
    covariance[np.ix_(*[[5, 0, 1][: len(heights.lift)]] * 2)] = heights.covariance()
    return Precision(
        covariance * np.outer(per_length, per_length),
        float(scaled.step()[3] / radius),
        float(np.sqrt(scaled.covariance()[3, 3]) / radius),
        plan.noise_share(),
    )


def _explained(heights: Floats, gaps: Floats, offsets: Floats) -> float:
    """Returns how many times closer the stable heights lie to the other scan than to a plane."""
    unevenness = quantile(np.abs(off_plane(heights, offsets)), STABLE_SHARE)
    return unevenness / (quantile(np.abs(gaps), STABLE_SHARE) + MIN_NOISE_CELLS)
