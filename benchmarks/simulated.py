"""Simulated pairs of several kinds, and pairs that have no right answer."""

from collections.abc import Iterator

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.simulation.scanner import Scanner, Scene, station
from dualreg_cy.simulation.town import town
from synthetic import scenes

KINDS = ("town", "street", "office", "forest", "object", "airborne")
SimulatedPair = tuple[Floats, Floats, Floats]  # source, target, truth


def simulated_pair(kind: str, seed: int, rays: int = 200_000) -> SimulatedPair:
    scanner = Scanner(rays, max_range=100)
    if kind == "object":
        scene, poses = scenes.small_object(seed)
        scanner = Scanner(rays // 2, range_noise=0.0001, elevation_deg=(-12, 12), azimuth_deg=24)
    elif kind == "airborne":
        scene = (scenes.forest(seed) if seed % 2 else town(25, seed))[0]
        poses = [station((0, y, 300), heading, 90) for y, heading in ((0, 0), (20, 30))]
        scanner = Scanner(rays // 2, range_noise=0.02, max_range=400, elevation_deg=(-7, 7), azimuth_deg=14)
    else:
        scene, poses = {"town": town, "street": scenes.street, "office": scenes.office, "forest": scenes.forest}[kind](
            seed=seed
        )
    target, source = (scanner.scan(scene, pose, 2 * seed + i) for i, pose in enumerate(poses[:2]))
    return source, target, np.linalg.inv(poses[0]) @ poses[1]


def impossible_pairs(seed: int, rays: int = 100_000) -> Iterator[tuple[str, Floats, Floats]]:
    scanner = Scanner(rays)
    plane, tunnel = Scene(), Scene()
    plane.box((0, 0, -1), (500, 500, 2))
    tunnel.box((0, 0, 2), (500, 6, 4))
    for name, scene in (("plane", plane), ("tunnel", tunnel)):
        yield (
            name,
            scanner.scan(scene, station((0, 0, 1.6), 20), seed),
            scanner.scan(scene, station((5, 1, 1.5), 100), seed + 1),
        )
    scene, poses = scenes.office(seed)
    yield "look-alike rooms", scanner.scan(scene, poses[3], seed), scanner.scan(scene, poses[5], seed)
    for kind in KINDS:
        source, target, _ = simulated_pair(kind, seed, rays)
        yield "another place", source, simulated_pair(kind, seed + 100, rays)[1]
        yield "mirrored", source * [1, -1, 1], target
        yield "feet against metres", source / 0.3048, target
