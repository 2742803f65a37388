"""The place and heading of a small, sparse scan, from its points. A grid as coarse as their spacing blurs them.

Each point of the larger cloud stands for a Gaussian in the shape of its neighbours: flat on a roof, round in a crown.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Floats, evenly, lengths, move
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
DAMPING = 1e-9
OWN_SHARE = 0.5  # on real crops, this fit and the reliefs' err about equally and differently, so their mean is best


def motion_by_points(source: ThinnedScan, target: ThinnedScan, terrain: TerrainFit) -> Floats:
    """A small turn about the target's origin and a shift, after the ground's pose. They are in plan only, since
    crowns that have grown would lift the points."""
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
    tree, motion = KDTree(points), np.zeros(6)
    neighbours = points[tree.query(points, SHAPE_POINTS)[1]]
    offsets = neighbours - neighbours.mean(axis=1, keepdims=True)
    shapes = np.einsum("nki,nkj->nij", offsets, offsets) / SHAPE_POINTS
    thickness = THICKENING * np.median(np.linalg.eigvalsh(shapes)[:, 0]) + MIN_THICKNESS_CELLS**2
    precisions = np.linalg.inv(shapes + thickness * np.eye(3))
    peaks = np.sqrt(np.linalg.det(precisions))
    rows = np.zeros((len(probes), 6, 3))
    rows[:, :3], rows[:, 3:] = np.cross(np.eye(3), probes[:, None]), np.eye(3)
    for _ in range(ROUNDS):
        moved = Rotation.from_rotvec(motion[:3]).apply(probes) + motion[3:]
        nearest = tree.query(moved, NEAR_POINTS)[1]
        gaps, own = moved[:, None] - points[nearest], precisions[nearest]
        pulls = np.einsum("nkij,nkj->nki", own, gaps)
        weights = peaks[nearest] * np.exp(-(gaps * pulls).sum(axis=2) / 2)
        weights /= weights.sum(axis=1, keepdims=True) + STRAY_DENSITY * np.median(peaks)
        system = np.einsum("nai,nbi->ab", rows @ np.einsum("nk,nkij->nij", weights, own), rows)
        system += (DAMPING * np.trace(system) + 1e-300) * np.eye(6)
        step = -OVERSTEP * np.linalg.solve(
            system, np.einsum("nai,ni->a", rows, np.einsum("nk,nki->ni", weights, pulls))
        )
        motion += step
        if np.abs(step @ rows).max() < SETTLED_CELLS:
            break
    return motion
