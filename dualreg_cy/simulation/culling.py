"""A scanner for scenes of thousands of solids: each is tested only against the rays that can still meet it."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.geometry import Floats

from .scanner import RayGrid, Scanner, Scene

CUBE_CORNERS = np.array(list(product((-1.0, 1.0), repeat=3)))


class Bounds:
    """The boxes around a scene's solids, as arrays with a row for each."""

    def __init__(self, scene: Scene) -> None:
        self.centres = np.array([solid.centre for solid in scene.solids])
        self.half_sizes = np.array([solid.half_size for solid in scene.solids])
        self.rotations = np.array([solid.rotation for solid in scene.solids])

    def distances(self, point: ArrayLike) -> Floats:
        """Returns the distance from a point to each box, which is zero inside it."""
        local = np.einsum("ni,nij->nj", np.asarray(point) - self.centres, self.rotations)
        return np.linalg.norm(np.maximum(np.abs(local) - self.half_sizes, 0), axis=1)

    def windows(self, scene_from_scanner: Floats) -> Floats:
        """Returns the least and greatest azimuth and elevation at which each box can be seen, in radians."""
        rotation, origin = scene_from_scanner[:3, :3], scene_from_scanner[:3, 3]
        axes = self.rotations.transpose(0, 2, 1) @ rotation
        centres = ((self.centres - origin) @ rotation)[:, None]
        corners = centres + (CUBE_CORNERS * self.half_sizes[:, None]) @ axes
        around = np.arctan2(corners[..., 1], corners[..., 0])[:, None]
        reach = np.hypot(corners[..., 0], corners[..., 1])
        # In plan, a line with the whole box beyond it bounds the box's distance. Try those across its axes.
        tried = np.concatenate([centres, axes, -axes], axis=1)
        bearings = np.arctan2(tried[..., 1], tried[..., 0])
        gaps = (reach[:, None] * np.cos(around - bearings[..., None])).min(axis=2)
        bearing = np.take_along_axis(bearings, gaps.argmax(axis=1)[:, None], axis=1)
        near, far = np.maximum(gaps.max(axis=1), 0), reach.max(axis=1)
        azimuths = bearing + (around[:, 0] - bearing + np.pi) % (2 * np.pi) - np.pi
        bottom, top = corners[..., 2].min(axis=1), corners[..., 2].max(axis=1)
        return np.column_stack(
            [
                np.where(near > 0, azimuths.min(axis=1), -np.pi),
                np.where(near > 0, azimuths.max(axis=1), np.pi),
                np.arctan2(bottom, np.where(bottom < 0, near, far)),
                np.arctan2(top, np.where(top > 0, near, far)),
            ]
        )


@dataclass(frozen=True)
class CullingScanner(Scanner):
    """Gives the points of `Scanner`, except that porous solids draw other random numbers."""

    def cast(self, scene: Scene, scene_from_scanner: Floats, rays: RayGrid, rng: np.random.Generator) -> Floats:
        origin, bounds = scene_from_scanner[:3, 3], Bounds(scene)
        distances, windows = bounds.distances(origin), bounds.windows(scene_from_scanner)
        # The top row may lean past the zenith, and then looks the other way.
        overhead = windows[:, 3] >= np.pi - rays.elevations[-1]
        windows[overhead, :2], windows[overhead, 3] = (-np.pi, np.pi), np.pi
        # Three turns of columns, so that a window across the seam is still one slice.
        azimuths = np.concatenate([rays.azimuths + 2 * np.pi * turns for turns in (-1, 0, 1)])
        ids = np.tile(np.arange(len(rays.directions)).reshape(len(rays.azimuths), -1), (3, 1))
        columns, rows = np.searchsorted(azimuths, windows[:, :2]), np.searchsorted(rays.elevations, windows[:, 2:])
        nearest = np.full(len(rays.directions), float(self.max_range))
        for number in np.argsort(distances, kind="stable"):  # near solids first, since they hide the most
            in_window = ids[slice(*columns[number]), slice(*rows[number])]
            unblocked = in_window[nearest[in_window] > distances[number]]
            if len(unblocked):
                echoes = scene.solids[number].echoes(origin, rays.directions[unblocked], rng)
                nearest[unblocked] = np.minimum(nearest[unblocked], echoes)
        return np.where(nearest < self.max_range, nearest, np.inf)
