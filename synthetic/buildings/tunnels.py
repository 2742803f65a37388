"""A straight, vaulted service tunnel with like niches, which runs on beyond the scanner's range."""

import numpy as np

from dualreg_cy.simulation.scanner import Scene

from .building import Building, Size, at_some_time, by_size, surveyed, tripod_places
from .parts import block, crate, pallet, placed, put, wall

RADIUS_M, WALL_HEIGHT_M, VAULT_FACETS = 2.4, 2.3, 12
NICHE_PITCH_M, NICHE_WIDTH_M, NICHE_DEPTH_M, NICHE_HEIGHT_M = 12.0, 1.8, 1.0, 2.05
STATION_SPACING_M, BEYOND_M = 7.0, 72.0


def tunnel(seed: int = 0, size: Size = "default") -> Building:
    """Niches alternate between the walls. Some hold a cabinet, signs and debris are few, and one wall has a tray."""
    rng, scene = np.random.default_rng(seed), Scene()
    route = [(STATION_SPACING_M * number, 0, 0) for number in range(by_size(size, 5, 12))]
    surveyed_m = route[-1][0]
    length = (-BEYOND_M, surveyed_m + BEYOND_M)
    block(scene, length, (-RADIUS_M - 2, RADIUS_M + 2), (-0.3, 0))
    for roll in np.pi * ((np.arange(VAULT_FACETS) + 0.5) / VAULT_FACETS - 0.5):
        centre = (surveyed_m / 2, -(RADIUS_M + 0.1) * np.sin(roll), WALL_HEIGHT_M + (RADIUS_M + 0.1) * np.cos(roll))
        scene.box(centre, (length[1] - length[0], 0.7, 0.2), roll_deg=np.degrees(roll))
    for side in (-1, 1):
        _wall_with_niches(scene, length, side, rng)
    block(scene, length, (RADIUS_M - 0.35, RADIUS_M), (2.15, 2.22))  # the cable tray
    for x in np.arange(*length, NICHE_PITCH_M / 2):
        scene.box((x + rng.normal(0, 0.02), 0, WALL_HEIGHT_M + RADIUS_M - 0.08), (1.3, 0.18, 0.16))  # a lamp
    for x in rng.uniform(*length, int((length[1] - length[0]) / 10)):
        side = rng.choice([-1, 1])
        if rng.random() < 0.4:
            scene.box((x, side * (RADIUS_M - 0.2), 2.1), (0.03, 0.4, 0.3))  # a sign
        else:
            scene.ellipsoid((x, side * rng.uniform(1.8, 2.2), 0), rng.uniform(0.2, 0.6, 3))
    load = pallet(rng)
    before, after = (placed(load, (x, -1.7, 0), rng.normal(90, 5)) for x in rng.uniform(0, surveyed_m, 2))
    return surveyed(scene, tripod_places(route, (1.2, 0.7), rng), [at_some_time(before, after, rng)], rng)


def _wall_with_niches(scene: Scene, length: tuple[float, float], side: int, rng: np.random.Generator) -> None:
    face, back = side * RADIUS_M, side * (RADIUS_M + NICHE_DEPTH_M)
    starts = np.arange(length[0] + (2 + side) * NICHE_PITCH_M / 4, length[1] - NICHE_WIDTH_M, NICHE_PITCH_M)
    starts += rng.normal(0, 0.01, len(starts))  # formwork is set less exactly than a room's walls
    niches = [((x, x + NICHE_WIDTH_M), (0.0, NICHE_HEIGHT_M)) for x in starts]
    wall(scene, length, (face, back), (0, WALL_HEIGHT_M), niches)
    block(scene, length, (back, back + side * 0.2), (0, WALL_HEIGHT_M))
    for x in starts[rng.random(len(starts)) < 0.35]:
        cabinet = crate(rng.uniform(0.4, 0.8), 0.35, rng.uniform(0.7, 1.7))
        put(scene, cabinet, (x + rng.uniform(0.45, NICHE_WIDTH_M - 0.45), back - side * 0.18, 0))
