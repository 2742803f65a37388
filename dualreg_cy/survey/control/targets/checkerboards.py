"""Finds the place where two black and two white fields meet, from intensity."""

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, row_dots, unit_vectors

from .sampling import best_apart, neighbourhoods
from .target import Target, Viewpoint

SEED_VOXEL_M, NEIGHBOURS, NEIGHBOUR_RADIUS_M = 0.035, 40, 0.1
MIN_POINTS, MIN_FIELD_POINTS = 20, 3
MAX_CANDIDATES = 200
# Of the wave that goes light, dark, light, dark around a place. The centre gives 0.64, and a lone corner 0.32.
MIN_WAVE = 0.4
RADII_M = (0.14, 0.1, 0.07, 0.05)  # the widest that holds only the pattern is used
MIN_AGREEMENT = 0.95  # the share of the points whose shade is that of their field
MIN_SEPARATION = 5.0  # between black and white, in deviations within a field
ON_PLANE_NOISES, MIN_ON_PLANE = 4.0, 0.8
MIN_INCIDENCE_COS = 0.2  # beyond 78° a beam smears the pattern
POINT_LOG_ODDS = 5.0  # what one point's shade is worth: it is wrong once in 150 times
TURNS = np.radians(np.arange(-12, 12.1, 0.4))
MAX_SHIFT_M, SHIFT_STEP_M = 0.04, 2e-4
MAX_SIGMA_M = 0.016  # a centre that is less sure adds nothing, and could be taken for another


def checkerboard_candidates(points: Floats) -> Floats:
    """Returns the places around which the intensity goes light, dark, light, dark."""
    seeds, offsets, present = neighbourhoods(points, SEED_VOXEL_M, NEIGHBOURS, NEIGHBOUR_RADIUS_M, MIN_POINTS // 2)
    counts = present.sum(axis=1)
    offsets = (offsets - offsets.sum(axis=1, keepdims=True) / counts[:, None, None] * [0, 0, 0, 1]) * present[..., None]
    places = offsets[..., :3]
    flat = places @ np.linalg.eigh(places.transpose(0, 2, 1) @ places)[1][:, :, 1:]
    waves = np.abs(_wave(flat, np.sign(offsets[..., 3]))) / (counts - 1)
    return best_apart(seeds[waves > MIN_WAVE], waves[waves > MIN_WAVE], 2 * MAX_SHIFT_M, MAX_CANDIDATES)


def _wave(flat: Floats, shades: Floats) -> np.ndarray:
    """Returns the second angular harmonic of the shades about the origin. Its phase gives the board's turn."""
    places = flat[..., 0] + 1j * flat[..., 1]
    return (shades * places**2 / (np.abs(places) ** 2 + 1e-12)).sum(axis=-1)


def measure_checkerboard(points: Floats, centre: Floats, viewpoint: Viewpoint) -> Target | None:
    """Measures a board's centre on all the points near a candidate, or returns None if they show no board."""
    for radius in RADII_M:
        first = _fit(points[lengths(points[:, :3] - centre) < radius], centre, viewpoint, least_agreement=0.8)
        if first and (found := _fit(points[lengths(points[:, :3] - first.centre) < radius], first.centre, viewpoint)):
            return found
    return None


def _fit(points: Floats, near: Floats, viewpoint: Viewpoint, least_agreement: float = MIN_AGREEMENT) -> Target | None:
    """Fits the plane and the two edges of a board, and returns None unless four clear fields lie between them."""
    if len(points) < MIN_POINTS or (plane := _on_plane(points, viewpoint)) is None:
        return None
    points, axes = plane
    middle = points[:, :3].mean(axis=0)
    origin = near - axes[:, 0] * ((near - middle) @ axes[:, 0])
    flat, (dark, light) = (points[:, :3] - origin) @ axes[:, 1:], np.quantile(points[:, 3], [0.15, 0.85])
    if light <= dark:
        return None
    shades = np.clip((2 * points[:, 3] - dark - light) / (light - dark), -1, 1)
    shift: Floats = np.zeros(2)
    turn = float(np.angle(_wave(flat, shades))) / 2 - np.pi / 4
    for _ in range(2):
        shift, spread, turn = _crossing(flat, shades, shift, turn)
    sides = (flat - shift) @ _axes_at(np.array(turn)).T > 0
    is_white = sides[:, 0] == sides[:, 1]
    if np.bincount(sides @ [1, 2], minlength=4).min() < MIN_FIELD_POINTS or np.trace(spread) > MAX_SIGMA_M**2:
        return None
    white, black = points[is_white, 3], points[~is_white, 3]
    deviation = 1.48 * np.median(np.abs(np.concatenate([white - np.median(white), black - np.median(black)])))
    if (is_white == (shades > 0)).mean() < least_agreement or light - dark < MIN_SEPARATION * deviation:
        return None
    covariance = np.zeros((3, 3))
    covariance[0, 0], covariance[1:, 1:] = 2 * viewpoint.range_noise**2 / len(points), spread
    return Target("checkerboard", origin + axes[:, 1:] @ shift, axes @ covariance @ axes.T)


def _on_plane(points: Floats, viewpoint: Viewpoint) -> tuple[Floats, Floats] | None:
    """Returns a board's points, slid along their rays onto its plane, and its axes with the normal first."""
    on = np.ones(len(points), bool)
    for limit in (2 * ON_PLANE_NOISES, ON_PLANE_NOISES, ON_PLANE_NOISES):
        middle, axes = points[on, :3].mean(axis=0), np.linalg.eigh(np.cov(points[on, :3].T))[1]
        heights = (points[:, :3] - middle) @ axes[:, 0]
        if (on := np.abs(heights) < limit * viewpoint.range_noise).mean() < MIN_ON_PLANE:
            return None
    rays = (
        unit_vectors(points[on, :3] - viewpoint.position)
        if viewpoint.is_evident
        else np.tile(axes[:, 0], (on.sum(), 1))
    )
    if np.abs(facing := row_dots(rays, axes[:, 0])).min() < MIN_INCIDENCE_COS:
        return None
    return np.column_stack([points[on, :3] - rays * (heights[on] / facing)[:, None], points[on, 3]]), axes


def _axes_at(turns: Floats) -> Floats:
    cos, sin = np.cos(turns), np.sin(turns)
    return np.stack([np.stack([cos, sin], -1), np.stack([-sin, cos], -1)], -2)


def _crossing(flat: Floats, shades: Floats, shift: Floats, turn: float) -> tuple[Floats, Floats, float]:
    """Returns the mean and covariance of the edges' crossing, over all edges that the shades allow, and the mean turn.

    An edge may lie anywhere between two columns of points. A least-squares fit would claim to know where.
    """
    axes, bins = _axes_at(turn + TURNS), 2 * round(MAX_SHIFT_M / SHIFT_STEP_M)
    across = axes @ (flat - shift).T  # turn, edge, point
    sides = np.sign(across[len(TURNS) // 2, ::-1])
    votes = np.broadcast_to(POINT_LOG_ODDS * shades * sides, across.shape)
    slots = np.clip(np.ceil(across / SHIFT_STEP_M + bins / 2), 0, bins + 1).astype(np.intp)
    slots += (bins + 2) * np.arange(2 * len(TURNS)).reshape(-1, 2, 1)
    passed = np.bincount(slots.ravel(), votes.ravel(), 2 * len(TURNS) * (bins + 2)).reshape(-1, 2, bins + 2)
    log_odds = -passed.cumsum(axis=-1)[..., :-1]
    odds = np.exp(log_odds - log_odds.max(axis=(0, 2), keepdims=True)) + 1e-100
    places, totals = (np.arange(bins + 1) - bins / 2) * SHIFT_STEP_M, odds.sum(axis=-1)
    means = odds @ places / totals
    variances = odds @ places**2 / totals - means**2 + SHIFT_STEP_M**2
    weights = totals.prod(axis=1) / totals.prod(axis=1).sum()
    centres = np.einsum("te,tei->ti", means, axes)
    mean = weights @ centres
    # Boards are mostly upright, like a scanner's columns, and that is the turn at which an edge has the most room.
    within = axes[weights.argmax()].T * variances[weights.argmax()] @ axes[weights.argmax()]
    return shift + mean, within + (centres - mean).T * weights @ (centres - mean), turn + float(weights @ TURNS)
