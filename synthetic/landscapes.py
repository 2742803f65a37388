"""Hills with houses and trees, as airborne lidar or a surface model has them, before and after they change."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, lengths

WAVES = 60
WAVELENGTHS_M = (6, 600)
GROUND, LOW_PLANTS, HIGH_PLANTS, BUILDING = 2, 3, 5, 6  # as LAS classes them
Place = Floats | tuple[float, float]


@dataclass(frozen=True)
class Landscape:
    """In metres, centred on the origin."""

    waves: Floats  # rows of wave number in x and y, phase and height
    houses: Floats  # rows of x, y, half length, half width, heading and height
    trees: Floats  # rows of x, y, radius and height
    pits: Floats  # rows of x, y, radius and depth. A heap's is negative
    crops: Floats  # rows of x, y, radius and height. No pulse passes through them

    @classmethod
    def random(
        cls, seed: int, width_m: float, slope: float = 0.1, houses_per_ha: float = 2, trees_per_ha: float = 20
    ) -> "Landscape":
        rng = np.random.default_rng(seed)
        numbers = 2 * np.pi / np.exp(rng.uniform(np.log(WAVELENGTHS_M[0]), np.log(WAVELENGTHS_M[1]), WAVES))
        angles, phases = rng.uniform(0, 2 * np.pi, (2, WAVES))
        heights = slope * np.sqrt(2 / WAVES) / numbers
        half, hectares = width_m / 2, width_m**2 / 1e4
        houses = rng.uniform(
            [-half, -half, 4, 3, 0, 3], [half, half, 9, 5, np.pi, 9], (int(houses_per_ha * hectares), 6)
        )
        trees = rng.uniform([-half, -half, 2, 6], [half, half, 5, 18], (int(trees_per_ha * hectares), 4))
        waves = np.column_stack([numbers * np.cos(angles), numbers * np.sin(angles), phases, heights])
        return cls(waves, houses, trees, np.empty((0, 4)), np.empty((0, 4)))

    def grown(self, metres: float, seed: int = 0) -> "Landscape":
        """Each tree by about that much. A tenth are felled."""
        rng = np.random.default_rng(seed)
        trees = self.trees + np.outer(rng.uniform(0.7, 1.3, len(self.trees)), [0, 0, metres / 3, metres])
        return replace(self, trees=trees[rng.random(len(trees)) > 0.1])

    def dug(self, centre: Place, radius_m: float, depth_m: float) -> "Landscape":
        """What stood there is gone."""
        houses, trees = (own[lengths(own[:, :2] - centre) > radius_m] for own in (self.houses, self.trees))
        pits = np.vstack([self.pits, np.append(centre, [radius_m, depth_m])])
        return replace(self, houses=houses, trees=trees, pits=pits)

    def sown(self, centre: Place, radius_m: float, height_m: float) -> "Landscape":
        return replace(self, crops=np.vstack([self.crops, np.append(centre, [radius_m, height_m])]))

    def ground(self, places: Floats) -> Floats:
        x, y = places.T.astype(np.float32)
        heights = np.zeros(len(places))
        for east, north, phase, height in self.waves.tolist():
            heights += height * np.cos(east * x + north * y + phase)
        for *centre, radius, depth in self.pits.tolist():
            inward = np.clip(1 - lengths(places - centre) / radius, 0, 1)
            heights -= (
                depth * np.minimum(1, 4 * inward) * (1 + 0.1 * np.sin(x / 2.3 + np.cos(y / 3.1)) * np.sin(y / 1.9))
            )
        return heights

    def seen_from_above(
        self, places: Floats, through_canopy: float, noise_m: float, rng: np.random.Generator
    ) -> tuple[Floats, NDArray[np.uint8]]:
        """Points and their classes. A share of the pulses passes through the trees, and others enter them."""
        heights, classes = self.ground(places), np.full(len(places), GROUND, np.uint8)
        tops = heights.copy()
        for *centre, radius, height in self.crops.tolist():
            inside = lengths(places - centre) < radius
            tops[inside], classes[inside] = heights[inside] + height, LOW_PLANTS
        if len(self.trees):
            apart, nearest = KDTree(self.trees[:, :2]).query(places)
            radius, height = self.trees[nearest, 2:].T
            hit = (apart < radius) & (rng.random(len(places)) >= through_canopy)
            crown = height - radius * (1 - np.sqrt(np.maximum(0, 1 - (apart / radius) ** 2)))
            crown -= rng.exponential(2 * through_canopy, len(places))
            tops[hit], classes[hit] = (heights + np.maximum(crown, 0))[hit], HIGH_PLANTS
        if len(self.houses):
            nearest = KDTree(self.houses[:, :2]).query(places)[1]
            x, y, length, width, heading, height = self.houses[nearest].T
            turned = (places[:, 0] - x + 1j * (places[:, 1] - y)) * np.exp(-1j * heading)
            hit = (np.abs(turned.real) < length) & (np.abs(turned.imag) < width)
            roof = self.ground(self.houses[:, :2])[nearest] + height + 0.6 * (width - np.abs(turned.imag))
            tops[hit], classes[hit] = roof[hit], BUILDING
        return np.column_stack([places, tops + rng.normal(0, noise_m, len(tops))]), classes

    def lidar(
        self, width_m: float, per_m2: float, seed: int, centre: Place = (0, 0), through_canopy: float = 0.3
    ) -> tuple[Floats, NDArray[np.uint8]]:
        rng = np.random.default_rng(seed)
        places = rng.uniform(-width_m / 2, width_m / 2, (int(per_m2 * width_m**2), 2)) + centre
        return self.seen_from_above(places, through_canopy, 0.03, rng)

    def surface_model(self, width_m: float, cell_m: float, seed: int, centre: Place = (0, 0)) -> Floats:
        """As from photographs: a grid of the highest surfaces."""
        steps = np.arange(-width_m / 2, width_m / 2, cell_m)
        places = np.reshape(np.meshgrid(steps, steps), (2, -1)).T + centre
        return self.seen_from_above(places, 0, 0.05, np.random.default_rng(seed))[0]
