"""One relief fitted onto another, and how well they then agree. Lengths are in cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Flags, Floats, move, translation

from .equations import MIN_NOISE_CELLS, ROUGHNESS_SHARE, Equations, fit_heights, plan_equations, plane_equations
from .rasters import Relief, sampled, slopes_of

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
    cells: int  # that both cover
    centre: Floats
    radius: float
    noise: float  # of the stable ground's heights
    changed: Floats  # (N, 3): the places whose height differs by more than that and their roughness explain
    changed_share: float
    precision: Callable[[], Precision]  # worked out on the first call, which most rivals never get


def overlay(moving: Side, staying: Side, level: bool, with_scale: bool, rounds: int) -> Overlay | None:
    """The two share a grid, and lie within two or three cells of their fit. None if they hardly overlap."""
    relief, other = moving.relief, staying.relief
    x, y = np.nonzero(relief.known)
    places = np.column_stack([x, y, relief.heights[0, x, y]])
    blocks = x // BLOCK_CELLS * (relief.known.shape[1] // BLOCK_CELLS + 1) + y // BLOCK_CELLS
    own = np.concatenate([relief.pattern, *slopes_of(relief)])[:, x, y]
    images, motion = np.concatenate([other.pattern, *slopes_of(other), other.known[None].astype(np.float32)]), np.eye(4)
    for left in range(rounds, -1, -1):
        moved = move(places, motion)
        under = sampled(images, moved[:, 0], moved[:, 1])
        if (shared := under[-1] > WHOLLY_KNOWN).sum() < MIN_CELLS:
            return None
        moved, ours, theirs = moved.compress(shared, 0), own.compress(shared, 1), under[:-1].compress(shared, 1)
        centre, radius = moved.mean(axis=0), float(np.sqrt(moved[:, 0].var() + moved[:, 1].var()))
        equations = partial(plan_equations, ours, theirs, (moved - centre) / radius, blocks[shared])
        step = (plan := equations(with_scale)).step()
        if not left or (size := np.linalg.norm(step)) < SETTLED_CELLS:
            break
        step *= min(1, MAX_STEP_CELLS / size)
        growth = 1 + step[3] / radius if with_scale else 1
        motion = _about(centre, [0, 0, step[0] / radius], [step[1], step[2], 0], growth) @ motion

    ground = move(np.column_stack([x, y, moving.ground[x, y]]), motion)
    below = sampled(np.stack([staying.ground, staying.has_ground, other.contrast]), ground[:, 0], ground[:, 1])
    if (both := moving.has_ground[x, y] & (below[1] > WHOLLY_KNOWN)).sum() < MIN_CELLS:
        return None
    ground, roughness = ground[both], np.hypot(relief.contrast[x, y], below[2])[both]
    offsets = (ground - centre) / radius
    height, lift, gaps = fit_heights(ground[:, 2] - below[0, both], roughness, offsets, blocks[both], level)
    noise = float(np.sqrt(np.average(gaps**2, weights=height.weights)))
    is_changed = np.abs(gaps) > CHANGE_NOISES * np.hypot(noise, ROUGHNESS_SHARE * roughness)

    correlation = (ours[:2] * theirs[:2]).sum() / np.sqrt((ours[:2] ** 2).sum() * (theirs[:2] ** 2).sum() + 1e-30)
    return Overlay(
        _about(centre, np.zeros(3) if level else np.append(lift[1:], 0) / radius, [0, 0, lift[0]], 1) @ motion,
        float(correlation * np.sqrt(len(moved) / CELLS_PER_FEATURE)),
        _explained(ground[:, 2], gaps, offsets),
        len(moved),
        centre,
        radius,
        noise,
        ground[is_changed],
        float(is_changed.mean()),
        cache(lambda: _precision(plan, plan if with_scale else equations(True), height, radius)),
    )


def _precision(plan: Equations, scaled: Equations, height: Equations, radius: float) -> Precision:
    covariance, per_length = np.zeros((6, 6)), np.repeat([1 / radius, 1], 3)
    covariance[2:5, 2:5] = plan.covariance()[:3, :3]
    covariance[np.ix_(*[[5, 0, 1][: len(height.rows)]] * 2)] = height.covariance()
    return Precision(
        covariance * np.outer(per_length, per_length),
        float(scaled.step()[3] / radius),
        float(np.sqrt(scaled.covariance()[3, 3]) / radius),
        plan.noise_share(),
    )


def _explained(heights: Floats, gaps: Floats, offsets: Floats) -> float:
    plane = plane_equations(heights, np.ones(len(heights)), offsets, False)
    over_plane = heights + np.einsum("i,in->n", plane.step(), plane.rows)
    unevenness, misfit = np.quantile(np.abs([over_plane, gaps]), STABLE_SHARE, axis=1)
    return float(unevenness / (misfit + MIN_NOISE_CELLS))


def _about(centre: Floats, turn: ArrayLike, shift: ArrayLike, growth: float) -> Floats:
    motion = np.eye(4)
    motion[:3, :3] = growth * Rotation.from_rotvec(turn).as_matrix()
    return translation(centre + np.asarray(shift)) @ motion @ translation(-centre)
