"""Fits the place and heading of a small, sparse scan on its points, which a grid as coarse as their spacing blurs.

Each point of the larger cloud stands for a Gaussian in the shape of its neighbours: flat on a roof, round in a crown.
"""

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, evenly, lengths, move
from dualreg_cy.core.motions import pose_of
from dualreg_cy.core.robust import Equations, optimise
from dualreg_cy.features.scan import ThinnedScan

from .fit import TerrainFit

MAX_CELLS = 2500  # with more in the overlap, the reliefs are as precise
MAX_PROBES = 2500
REACH_RADII = 3.0  # of the overlap's RMS radius
SHAPE_POINTS, NEAR_POINTS = 8, 6
THICKENING = 0.5  # of the typical variance across a shape, since eight points can lie in a plane by chance
MIN_THICKNESS_CELLS = 1e-3  # exact data has no noise
STRAY_DENSITY = 0.05  # of a typical Gaussian's peak: a point in thinner places has no counterpart, and does not pull
ROUNDS = 30
OVERSTEP = 1.5  # steps under soft matches fall short
SETTLED_CELLS = 1e-3
OWN_SHARE = 0.5  # on real crops, this fit and the reliefs' err about equally and differently, so their mean is best


def motion_by_points(source: ThinnedScan, target: ThinnedScan, terrain: TerrainFit) -> Floats:
    """Returns the correction to the reliefs' pose: a small turn about the target's origin, and a shift.

    Both are in plan only, since crowns that have grown would lift the points.
    """
    if terrain.overlay.cells > MAX_CELLS:
        return np.zeros(6)
    cells_from_target, centre = np.linalg.inv(terrain.target_from_cells), terrain.overlay.centre
    clouds = [
        move(source.finest, cells_from_target @ terrain.pose) - centre,
        move(target.finest, cells_from_target) - centre,
    ]
    near = [cloud[lengths(cloud[:, :2]) < REACH_RADII * terrain.overlay.radius] for cloud in clouds]
    if min(map(len, near)) <= SHAPE_POINTS:
        return np.zeros(6)
    sign = 1 if len(near[0]) <= len(near[1]) else -1
    fewer, more = near[::sign]
    in_plan = sign * OWN_SHARE * _onto_mixture(fewer[evenly(len(fewer), MAX_PROBES)], more) * [0, 0, 1, 1, 1, 0]
    axes = terrain.target_from_cells[:3, :3]
    turn = axes @ in_plan[:3] / terrain.cell
    return np.concatenate([turn, axes @ in_plan[3:] - np.cross(turn, terrain.centre)])


def _onto_mixture(probes: Floats, points: Floats) -> Floats:
    """Returns the motion that makes the probes most likely under Gaussians around the points."""
    tree = KDTree(points)
    neighbours = points[tree.query(points, SHAPE_POINTS)[1]]
    offsets = neighbours - neighbours.mean(axis=1, keepdims=True)
    shapes = np.einsum("nki,nkj->nij", offsets, offsets) / SHAPE_POINTS
    thickness = THICKENING * np.median(np.linalg.eigvalsh(shapes)[:, 0]) + MIN_THICKNESS_CELLS**2
    precisions = np.linalg.inv(shapes + thickness * np.eye(3))
    peaks = np.sqrt(np.linalg.det(precisions))
    rows = np.zeros((len(probes), 6, 3))
    rows[:, :3], rows[:, 3:] = np.cross(np.eye(3), probes[:, None]), np.eye(3)

    def factor(motion: Floats, _: float) -> Equations:
        moved = move(probes, pose_of(motion))
        nearest = tree.query(moved, NEAR_POINTS)[1]
        gaps, own = moved[:, None] - points[nearest], precisions[nearest]
        pulls = np.einsum("nkij,nkj->nki", own, gaps)
        weights = peaks[nearest] * np.exp(-(gaps * pulls).sum(axis=2) / 2)
        weights /= weights.sum(axis=1, keepdims=True) + STRAY_DENSITY * np.median(peaks)
        information = np.einsum("nai,nbi->ab", rows @ np.einsum("nk,nkij->nij", weights, own), rows)
        return information, OVERSTEP * np.einsum("nai,ni->a", rows, np.einsum("nk,nki->ni", weights, pulls))

    def is_settled(step: Floats) -> bool:
        return bool(np.abs(step @ rows).max() < SETTLED_CELLS)

    levers = np.repeat([np.abs(probes).max() + 1, 1], 3)
    return optimise(factor, np.zeros(6), range(ROUNDS), levers=levers, is_settled=is_settled)
