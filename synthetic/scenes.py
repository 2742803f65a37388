"""Scenes of several kinds, in metres. Each function returns the scene and the poses of its stations."""

import numpy as np

from dualreg_cy.simulation.scanner import Scene, clear_of, station
from dualreg_cy.simulation.town import Site, add_crate, add_ground, add_tree, tripods_at


def street(seed: int = 0, spacing_m: float = 30) -> Site:
    rng, scene = np.random.default_rng(seed), Scene()
    add_ground(scene, 400)
    for side in (-1, 1):
        x = -80.0
        while x < 110:
            width, height = rng.uniform(7, 16), rng.uniform(6, 18)
            scene.box((x + width / 2, side * rng.uniform(14, 17), height / 2), (width, 10, height))
            add_tree(scene, x + rng.uniform(0, width), side * 7.5, rng)
            if rng.random() < 0.6:
                scene.box((x + rng.uniform(0, width), side * 5, 0.75), (4.3, 1.8, 1.5), rng.normal(0, 3))
            x += width + rng.choice([0, 0, 3])
    return scene, tripods_at(np.array([(0, -1), (spacing_m, 1.5)]), rng, 1)


def forest(seed: int = 0) -> Site:
    rng, scene = np.random.default_rng(seed), Scene()
    places = np.array([(0, 0), (7, 4)])
    add_ground(scene, 200)
    for x, y in rng.uniform(-35, 40, (220, 2)):
        if clear_of(places, (x, y), 1.5):
            add_tree(scene, x, y, rng)
    return scene, tripods_at(places, rng, 1)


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
            add_crate(scene, left + rng.uniform(1, 4), rng.uniform(1, 5), rng, 2.2)
        places += [(left + 1.4, 1.2), (left + 3.6, 4.2)]
    return scene, tripods_at(np.array(places), rng, 0.5)


def small_object(seed: int = 0) -> Site:
    """A lumpy thing of 15 cm, seen from two sides at half a metre."""
    rng, scene = np.random.default_rng(seed), Scene()
    for centre in rng.uniform(-0.045, 0.045, (14, 3)):
        scene.ellipsoid(centre, rng.uniform(0.03, 0.08, 3))
    scene.box((0, 0, -0.04), (0.09, 0.06, 0.04), 20)
    headings = np.radians([0, 45])
    return scene, [station((-0.5 * np.cos(a), -0.5 * np.sin(a), 0), np.degrees(a)) for a in headings]
