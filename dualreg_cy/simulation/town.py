"""A simulated town and its parts, in metres."""

import numpy as np

from dualreg_cy.core.geometry import Floats

from .scanner import Scene, clear_of, station

Site = tuple[Scene, list[Floats]]
TRIPOD_M = 1.6


def tripods_at(places: Floats, rng: np.random.Generator, tilt_deg: float) -> list[Floats]:
    return [
        station((x, y, TRIPOD_M + rng.uniform(-0.1, 0.1)), rng.uniform(0, 360), rng.normal(0, tilt_deg))
        for x, y in places
    ]


def add_ground(scene: Scene, width_m: float) -> None:
    scene.box((0, 0, -1), (width_m, width_m, 2))


def add_house(scene: Scene, x: float, y: float, rng: np.random.Generator) -> None:
    length, depth, height, heading = rng.uniform(6, 10), rng.uniform(4, 7), rng.uniform(3, 9), rng.uniform(0, 180)
    scene.box((x, y, height / 2), (length, depth, height), heading)
    scene.box((x, y, height), (length - 0.2, depth / 1.5, depth / 1.5), heading, roll_deg=45)
    scene.box((x + rng.uniform(-3, 3), y + rng.uniform(-3, 3), 1.2), (*rng.uniform(2, 4, 2), 2.4), heading)


def add_tree(scene: Scene, x: float, y: float, rng: np.random.Generator) -> None:
    height, girth, crown = rng.uniform(4, 9), rng.uniform(0.25, 0.7), rng.uniform(2, 5)
    scene.ellipsoid((x, y, 0), (girth, girth, 2 * height))
    scene.ellipsoid((x, y, height), (crown, crown, crown * rng.uniform(0.8, 1.4)), porosity=0.3)


def add_crate(scene: Scene, x: float, y: float, rng: np.random.Generator, largest_m: float) -> None:
    size = rng.uniform(0.3, 1, 3) * [largest_m, largest_m / 2, largest_m / 2]
    scene.box((x, y, size[2] / 2), size, rng.uniform(0, 180))


def town(stations: int = 6, seed: int = 0, spacing_m: float = 12, tilt_deg: float = 1) -> Site:
    """Returns a scene of houses, trees and crates, and the poses of a grid of stations. More stations widen it."""
    rng, scene = np.random.default_rng(seed), Scene()
    columns = int(np.ceil(np.sqrt(stations)))
    places = np.array([(i % columns, i // columns) for i in range(stations)]) * spacing_m + rng.uniform(
        -1.5, 1.5, (stations, 2)
    )
    low, high = places.min(axis=0) - 25, places.max(axis=0) + 25
    add_ground(scene, 4 * high.max() + 200)
    area = np.prod(high - low)
    for x, y in rng.uniform(low, high, (int(area / 130), 2)):
        if clear_of(places, (x, y), 7):
            add_house(scene, x, y, rng)
    for x, y in rng.uniform(low, high, (int(area / 50), 2)):
        if clear_of(places, (x, y), 3):
            add_tree(scene, x, y, rng) if rng.random() < 0.25 else add_crate(scene, x, y, rng, 4)
    return scene, tripods_at(places, rng, tilt_deg)
