"""A wide, low hall on a square grid of columns, used for storage and parking."""

from itertools import product

import numpy as np

from dualreg_cy.simulation.scanner import Scene, clear_of

from .building import Building, Change, Size, at_some_time, by_size, surveyed, tripod_places
from .parts import BUILDING_TOLERANCE_M, block, car, crate, enclose, pallet, placed, put

GRID_M, HEIGHT_M, COLUMN_M = 6.5, 3.6, 0.5
QUARTERS_DEG = (0, 90, 180, 270)


def hall(seed: int = 0, size: Size = "default") -> Building:
    """The route snakes through the inner bays. A stair core, a duct and what stands about break the symmetry."""
    rng, scene, changes = np.random.default_rng(seed), Scene(), list[Change]()
    rows, stations_per_row = by_size(size, 2, 3), by_size(size, 2, 4)
    bays_x, bays_y = stations_per_row + 4, rows + 2
    length, width = (0, bays_x * GRID_M), (0, bays_y * GRID_M)
    enclose(scene, length, width, HEIGHT_M)
    lines_x, lines_y = GRID_M * np.arange(bays_x + 1), GRID_M * np.arange(bays_y + 1)
    for x, y in product(lines_x, lines_y):
        foot = np.append(rng.normal((x, y), BUILDING_TOLERANCE_M), 0)
        put(scene, crate(COLUMN_M, COLUMN_M, HEIGHT_M), foot)
        scene.box((x, y, HEIGHT_M - 0.15), (1.5, 1.5, 0.3))
        if rng.random() < 0.12:  # a drainpipe or a box for a hose
            size_m, height_m = ((0.12, 0.12, HEIGHT_M), 0) if rng.random() < 0.5 else ((0.2, 0.45, 0.6), 1)
            put(
                scene, placed(crate(*size_m), ((COLUMN_M + size_m[0]) / 2, 0, height_m)), foot, rng.choice(QUARTERS_DEG)
            )
    for x, y in product(lines_x[1:] - GRID_M / 2, lines_y[1:] - GRID_M / 2):
        scene.box((x, y, HEIGHT_M - 0.05), (1.5, 0.2, 0.1))  # a lamp
    core_y, duct_y = rng.choice(lines_y[:-1]) + 1, rng.choice(lines_y[:-1]) + 1.5
    block(scene, (0, 3), (core_y, core_y + 4.5), (0, HEIGHT_M))
    block(scene, length, (duct_y, duct_y + 0.5), (HEIGHT_M - 0.4, HEIGHT_M - 0.1))
    route = [
        ((column + 2.5) * GRID_M, (row + 1.5) * GRID_M, 0)
        for row in range(rows)
        for column in range(stations_per_row)[:: (-1) ** row]
    ]
    places = tripod_places(route, (1.8, 1.8), rng)
    spots = [(x + GRID_M / 2, y + 1.5, 0) for x, y in product(lines_x[1:-1], lines_y[:-1])]
    free = [spot for spot in spots if clear_of(places, spot, 3.2)]
    for number, spot in enumerate(rng.permutation(free)[: len(spots) // 3]):
        thing = placed(pallet(rng) if number % 2 else car(rng), rng.normal(spot, (0.2, 0.1, 0)), rng.normal(0, 3))
        if number % 3 == 0:
            changes.append(at_some_time(thing, Scene(), rng))
        else:
            scene.solids += thing.solids
    return surveyed(scene, places, changes, rng)
