"""Scenes of several kinds, in metres. Each returns the scene and the poses of its stations."""

import numpy as np

from dualreg_cy.core.geometry import Floats

from .scanner import Scene, clear_of, station

Site = tuple[Scene, list[Floats]]
TRIPOD_M = 1.6


def _stations(places: Floats, rng: np.random.Generator, tilt_deg: float) -> list[Floats]:
    return [
        station((x, y, TRIPOD_M + rng.uniform(-0.1, 0.1)), rng.uniform(0, 360), rng.normal(0, tilt_deg))
        for x, y in places
    ]


def _ground(scene: Scene, width_m: float) -> None:
    scene.box((0, 0, -1), (width_m, width_m, 2))


def _house(scene: Scene, x: float, y: float, rng: np.random.Generator) -> None:
    length, depth, height, heading = rng.uniform(6, 10), rng.uniform(4, 7), rng.uniform(3, 9), rng.uniform(0, 180)
    scene.box((x, y, height / 2), (length, depth, height), heading)
    scene.box((x, y, height), (length - 0.2, depth / 1.5, depth / 1.5), heading, roll_deg=45)
    scene.box((x + rng.uniform(-3, 3), y + rng.uniform(-3, 3), 1.2), (*rng.uniform(2, 4, 2), 2.4), heading)


def _tree(scene: Scene, x: float, y: float, rng: np.random.Generator) -> None:
    height, girth, crown = rng.uniform(4, 9), rng.uniform(0.25, 0.7), rng.uniform(2, 5)
    scene.ellipsoid((x, y, 0), (girth, girth, 2 * height))
    scene.ellipsoid((x, y, height), (crown, crown, crown * rng.uniform(0.8, 1.4)), porosity=0.3)


def _crate(scene: Scene, x: float, y: float, rng: np.random.Generator, largest_m: float) -> None:
    size = rng.uniform(0.3, 1, 3) * [largest_m, largest_m / 2, largest_m / 2]
    scene.box((x, y, size[2] / 2), size, rng.uniform(0, 180))


def town(stations: int = 6, seed: int = 0, spacing_m: float = 12, tilt_deg: float = 1) -> Site:
    """A grid of stations among houses, trees and crates. It grows with the number of stations."""
    rng, scene = np.random.default_rng(seed), Scene()
    columns = int(np.ceil(np.sqrt(stations)))
    places = np.array([(i % columns, i // columns) for i in range(stations)]) * spacing_m + rng.uniform(
        -1.5, 1.5, (stations, 2)
    )
    low, high = places.min(axis=0) - 25, places.max(axis=0) + 25
    _ground(scene, 4 * high.max() + 200)
    area = np.prod(high - low)
    for x, y in rng.uniform(low, high, (int(area / 130), 2)):
        if clear_of(places, (x, y), 7):
            _house(scene, x, y, rng)
    for x, y in rng.uniform(low, high, (int(area / 50), 2)):
        if clear_of(places, (x, y), 3):
            _tree(scene, x, y, rng) if rng.random() < 0.25 else _crate(scene, x, y, rng, 4)
    return scene, _stations(places, rng, tilt_deg)


def street(seed: int = 0, spacing_m: float = 30) -> Site:
    rng, scene = np.random.default_rng(seed), Scene()
    _ground(scene, 400)
    for side in (-1, 1):
        x = -80.0
        while x < 110:
            width, height = rng.uniform(7, 16), rng.uniform(6, 18)
            scene.box((x + width / 2, side * rng.uniform(14, 17), height / 2), (width, 10, height))
            _tree(scene, x + rng.uniform(0, width), side * 7.5, rng)
            if rng.random() < 0.6:
                scene.box((x + rng.uniform(0, width), side * 5, 0.75), (4.3, 1.8, 1.5), rng.normal(0, 3))
            x += width + rng.choice([0, 0, 3])
    return scene, _stations(np.array([(0, -1), (spacing_m, 1.5)]), rng, 1)


def forest(seed: int = 0) -> Site:
    rng, scene = np.random.default_rng(seed), Scene()
    places = np.array([(0, 0), (7, 4)])
    _ground(scene, 200)
    for x, y in rng.uniform(-35, 40, (220, 2)):
        if clear_of(places, (x, y), 1.5):
            _tree(scene, x, y, rng)
    return scene, _stations(places, rng, 1)


def office(seed: int = 0, rooms: int = 4) -> Site:
    """Bare rooms of one size, told apart by two pieces of furniture. Stations 2i and 2i + 1 share a room."""
    rng, scene = np.random.default_rng(seed), Scene()
    scene.box((2.5 * rooms, 2, 1.4), (5 * rooms, 8, 2.8))
    places = []
    for left in 5.0 * np.arange(rooms):
        scene.box((left, 3, 1.4), (0.15, 6, 2.8))
        scene.box((left + 0.4, 0, 1.4), (0.8, 0.15, 2.8))
        scene.box((left + 3.4, 0, 1.4), (3.2, 0.15, 2.8))
        for _ in range(2):
            _crate(scene, left + rng.uniform(1, 4), rng.uniform(1, 5), rng, 2.2)
        places += [(left + 1.4, 1.2), (left + 3.6, 4.2)]
    return scene, _stations(np.array(places), rng, 0.5)


def small_object(seed: int = 0) -> Site:
    """A lumpy thing of 15 cm, seen from two sides at half a metre."""
    rng, scene = np.random.default_rng(seed), Scene()
    for centre in rng.uniform(-0.045, 0.045, (14, 3)):
        scene.ellipsoid(centre, rng.uniform(0.03, 0.08, 3))
    scene.box((0, 0, -0.04), (0.09, 0.06, 0.04), 20)
    headings = np.radians([0, 45])
    return scene, [station((-0.5 * np.cos(a), -0.5 * np.sin(a), 0), np.degrees(a)) for a in headings]
