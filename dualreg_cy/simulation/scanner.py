"""Casts rays from a station into a scene of boxes and ellipsoids, with occlusion and range noise."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Floats, lengths, row_dots, turn


@dataclass(frozen=True)
class Solid:
    """The cube or ball from -1 to 1, stretched, turned and placed."""

    centre: Floats
    half_size: Floats
    rotation: Floats
    is_round: bool
    porosity: float  # the share of rays that pass through, as through foliage

    def ranges(self, origins: Floats, directions: Floats) -> Floats:
        """Returns how far each ray goes before it meets the solid, from outside or inside, or infinity if it misses."""
        to_local = np.eye(4)
        to_local[:3, :3] = (self.rotation / self.half_size).T
        start, step = turn(origins - self.centre, to_local), turn(directions, to_local)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.is_round:
                speed_sq = row_dots(step, step)
                middle = -row_dots(start, step) / speed_sq
                half = np.sqrt(middle**2 - (row_dots(start, start) - 1) / speed_sq)
                enter, leave = middle - half, middle + half
            else:
                middles, halves = -start / step, 1 / np.abs(step)
                enter, leave = (middles - halves).max(axis=1), (middles + halves).min(axis=1)
            return np.where((enter <= leave) & (leave > 0), np.where(enter > 0, enter, leave), np.inf)

    def echoes(self, origin: Floats, directions: Floats, rng: np.random.Generator) -> Floats:
        """Returns the ranges that a scanner gets: a porous solid answers from some depth, or not at all."""
        ranges = self.ranges(origin[None], directions)
        if self.porosity:
            ranges += rng.exponential(0.2 * self.half_size.min(), len(ranges))
            ranges[rng.random(len(ranges)) < self.porosity] = np.inf
        return ranges


@dataclass
class Scene:
    solids: list[Solid] = field(default_factory=list)

    def box(self, centre: ArrayLike, size: ArrayLike, heading_deg: float = 0, roll_deg: float = 0) -> None:
        rotation = Rotation.from_euler("xz", [roll_deg, heading_deg], degrees=True).as_matrix()
        self.solids.append(Solid(np.array(centre, float), np.array(size) / 2, rotation, False, 0))

    def ellipsoid(self, centre: ArrayLike, size: ArrayLike, porosity: float = 0) -> None:
        self.solids.append(Solid(np.array(centre, float), np.array(size) / 2, np.eye(3), True, porosity))

    def cast(self, origin: Floats, directions: Floats, max_range: float, rng: np.random.Generator) -> Floats:
        """Returns the range of each ray's first echo, or infinity if there is none within `max_range`."""
        nearest = np.full(len(directions), np.inf)
        for solid in self.solids:
            offset, radius = solid.centre - origin, np.linalg.norm(solid.half_size)
            if (distance := np.linalg.norm(offset)) - radius > max_range:
                continue
            # Only rays inside the cone around the solid's bounding ball can meet it.
            rays = np.flatnonzero(
                directions @ offset > (np.sqrt(distance**2 - radius**2) if distance > radius else -np.inf)
            )
            nearest[rays] = np.minimum(nearest[rays], solid.echoes(origin, directions[rays], rng))
        return np.where(nearest < max_range, nearest, np.inf)


@dataclass(frozen=True)
class RayGrid:
    azimuths: Floats  # rising, in radians, in the scanner's frame
    elevations: Floats
    directions: Floats  # in the scene's frame; all elevations of one azimuth, then those of the next


@dataclass(frozen=True)
class Scanner:
    rays: int = 120_000
    range_noise: float = 0.003
    max_range: float = 60.0
    elevation_deg: tuple[float, float] = (-60, 90)
    azimuth_deg: float = 360  # centred on the scanner's x axis

    def scan(self, scene: Scene, scene_from_scanner: Floats, seed: int = 0) -> Floats:
        """Scans on an even grid of angles, and returns the points in the scanner's own frame."""
        rng = np.random.default_rng(seed)
        low, high = self.elevation_deg
        spacing = np.sqrt((high - low) * self.azimuth_deg / self.rays)
        elevations = np.radians(np.arange(low, high, spacing) + rng.uniform(0, spacing))
        azimuths = np.radians(np.arange(0, self.azimuth_deg, spacing) - self.azimuth_deg / 2 + rng.uniform(0, spacing))
        up, around = (angles.ravel() for angles in np.meshgrid(elevations, azimuths))
        directions = np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
        rays = RayGrid(azimuths, elevations, turn(directions, scene_from_scanner))
        ranges = self.cast(scene, scene_from_scanner, rays, rng)
        hit = np.isfinite(ranges)
        return directions[hit] * (ranges[hit] + rng.normal(0, self.range_noise, hit.sum()))[:, None]

    def cast(self, scene: Scene, scene_from_scanner: Floats, rays: RayGrid, rng: np.random.Generator) -> Floats:
        return scene.cast(scene_from_scanner[:3, 3], rays.directions, self.max_range, rng)


def station(position: ArrayLike, heading_deg: float, tilt_deg: float = 0) -> Floats:
    """Returns the pose of a scanner in the scene."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("yz", [tilt_deg, heading_deg], degrees=True).as_matrix()
    pose[:3, 3] = position
    return pose


def clear_of(positions: Floats, place: ArrayLike, margin: float) -> bool:
    return bool(lengths(positions[:, :2] - np.asarray(place)[:2]).min() > margin)
