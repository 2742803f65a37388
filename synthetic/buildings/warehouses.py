"""Like racks along like aisles, with different goods."""

import numpy as np

from dualreg_cy.simulation.scanner import Scene

from .building import Building, Change, Size, at_some_time, by_size, surveyed, tripod_places
from .parts import BUILDING_TOLERANCE_M, block, crate, enclose, pallet, placed, put

BAY_M, RACK_DEPTH_M, AISLE_PITCH_M, CROSS_AISLE_M = 2.8, 1.1, 5.7, 4.5
RACK_FROM_AISLE_M = 2.15  # between their axes
LEVELS_M = (0.0, 1.75, 3.5, 5.25)
HEIGHT_M = 8.0
FILLED_SHARE, PICKED_SHARE = 0.75, 0.04


def warehouse(seed: int = 0, size: Size = "default") -> Building:
    """The route runs up one aisle and down the next, with a station at each aisle's mouth."""
    rng, scene, changes = np.random.default_rng(seed), Scene(), list[Change]()
    aisles, bays, stations_per_aisle = by_size(size, 2, 3), by_size(size, 3, 7), by_size(size, 3, 5)
    length_m, width = bays * BAY_M, (-AISLE_PITCH_M / 2, (aisles - 0.5) * AISLE_PITCH_M)
    enclose(scene, (-CROSS_AISLE_M, length_m + CROSS_AISLE_M), width, HEIGHT_M)
    for x in np.arange(0, length_m + 1, 2 * BAY_M):
        block(scene, (x - 0.1, x + 0.1), width, (HEIGHT_M - 0.6, HEIGHT_M))
    route = []
    for aisle in range(aisles):
        y = aisle * AISLE_PITCH_M
        for side in (-1, 1):
            _rack(scene, bays, y + side * RACK_FROM_AISLE_M + rng.normal(0, BUILDING_TOLERANCE_M), changes, rng)
        route += [(x, y, 0) for x in np.linspace(-1.8, length_m + 1.8, stations_per_aisle)[:: (-1) ** aisle]]
    put(scene, crate(0.4, 1.2, 1.9), (0.2 - CROSS_AISLE_M, rng.uniform(0, width[1] - 1), 0))  # a switch cabinet
    door_y = rng.uniform(0, width[1] - 4)
    block(scene, (length_m + CROSS_AISLE_M - 0.4, length_m + CROSS_AISLE_M), (door_y, door_y + 3.5), (3.6, 4.1))
    for x in (0.9 - CROSS_AISLE_M, length_m + CROSS_AISLE_M - 0.9):
        waiting = placed(pallet(rng), (x, rng.uniform(0, width[1] - 1), 0), rng.normal(0, 8))
        changes.append(at_some_time(waiting, Scene(), rng))
    return surveyed(scene, tripod_places(route, (0.7, 0.5), rng), changes, rng)


def _rack(scene: Scene, bays: int, y: float, changes: list[Change], rng: np.random.Generator) -> None:
    for face in (y - RACK_DEPTH_M / 2, y + RACK_DEPTH_M / 2):
        for x in BAY_M * np.arange(bays + 1):
            block(scene, (x - 0.05, x + 0.05), (face - 0.04, face + 0.04), (0, LEVELS_M[-1] + 1))
        for level in LEVELS_M[1:]:
            block(scene, (0, bays * BAY_M), (face - 0.025, face + 0.025), (level - 0.12, level))
    for x in (BAY_M * (np.arange(bays)[:, None] + [0.18, 0.5, 0.82])).ravel():
        for level in LEVELS_M:
            if rng.random() < FILLED_SHARE:
                goods = placed(pallet(rng), rng.normal((x, y, level), (0.02, 0.03, 0)), rng.normal(0, 1))
                if rng.random() < PICKED_SHARE:
                    changes.append(at_some_time(goods, Scene(), rng))
                else:
                    scene.solids += goods.solids
