"""Like houses on both sides of a straight street."""

import numpy as np

from dualreg_cy.simulation.scanner import Scene

from .building import Building, Change, Size, at_some_time, by_size, surveyed, tripod_places
from .parts import block, car, crate, placed, put, wall

HOUSE_WIDTH_M, HOUSE_DEPTH_M, EAVES_M, ROOF_DEG = 5.4, 8.0, 5.8, 35
KERB_M, GARDEN_M, FRONT_M = 4.2, 6.2, 8.7  # from the street's axis
PAVEMENT_HEIGHT_M = 0.12
STATION_SPACING_M, HOUSES_BEYOND = 8.0, 5


def terrace(seed: int = 0, size: Size = "default") -> Building:
    """The route zigzags between the pavements. Bins, hedges, dishes, a few dormers and the parked cars differ."""
    rng, scene, changes = np.random.default_rng(seed), Scene(), list[Change]()
    route = [
        (STATION_SPACING_M * n, (-1) ** n * (KERB_M + 0.9), PAVEMENT_HEIGHT_M) for n in range(by_size(size, 5, 12))
    ]
    houses = HOUSE_WIDTH_M * np.arange(-HOUSES_BEYOND, route[-1][0] // HOUSE_WIDTH_M + HOUSES_BEYOND + 1)
    length = (houses[0] - 40, houses[-1] + 40)
    block(scene, length, (-40, 40), (-0.3, 0))
    for side, side_deg in ((1, 0), (-1, 180)):
        block(scene, length, (side * KERB_M, side * 40), (0, PAVEMENT_HEIGHT_M))
        for number, x in enumerate(houses):
            house = _house()
            _personalise(house, rng)
            put(scene, house, (x + rng.normal(0, 0.01), 0, 0), side_deg)
            if number % 6 == 1 - side:
                put(scene, crate(0.12, 0.12, 6), (x, side * (GARDEN_M - 0.1), 0))  # a lamp post
            if rng.random() < 0.45 or number == HOUSES_BEYOND + 1:
                place = rng.normal((x, side * (KERB_M - 1.1), 0), (0.25, 0.08, 0))
                parked = placed(car(rng), place, rng.normal(side_deg, 1.5))
                if rng.random() < 0.2 or number == HOUSES_BEYOND + 1:
                    before, after = (parked, Scene())[::side]
                    changes.append(at_some_time(before, after, rng))
                else:
                    scene.solids += parked.solids
    return surveyed(scene, tripod_places(route, (1.5, 0.3), rng), changes, rng)


def _house() -> Scene:
    house, width = Scene(), (-HOUSE_WIDTH_M / 2, HOUSE_WIDTH_M / 2)
    front = (FRONT_M, FRONT_M + 0.2)
    block(house, width, (front[1], FRONT_M + HOUSE_DEPTH_M), (0, EAVES_M))
    wall(house, width, front, (0, 3), [((-2.1, -1.1), (0, 2.4))])
    wall(house, width, front, (3, EAVES_M), [((-2.05, -1.15), (3.6, 5.1)), ((0.2, 1.8), (3.6, 5.1))])
    block(house, (-0.1, 2.1), (FRONT_M - 0.7, FRONT_M), (0, 2.9))  # the bay window
    block(house, (-2.3, -0.9), (FRONT_M - 0.6, FRONT_M), (2.5, 2.6))  # the canopy
    wall(house, width, (GARDEN_M, GARDEN_M + 0.22), (0, 0.9), [((-2.1, -1.1), (0, 0.9))])
    ridge_y, slope = FRONT_M + HOUSE_DEPTH_M / 2, np.radians(ROOF_DEG)
    rise_m = HOUSE_DEPTH_M / 2 * np.tan(slope)
    for side in (-1, 1):
        centre = (0, ridge_y - side * HOUSE_DEPTH_M / 4, EAVES_M + rise_m / 2)
        house.box(centre, (HOUSE_WIDTH_M, rise_m / np.sin(slope) + 0.5, 0.15), roll_deg=side * ROOF_DEG)
    house.box((width[1], ridge_y, EAVES_M + rise_m + 0.3), (0.6, 1.2, 1.8))  # the chimney
    return house


def _personalise(house: Scene, rng: np.random.Generator) -> None:
    for x in rng.permutation([-0.4, 0.5, 1.4, 2.2])[: rng.integers(3)]:
        put(house, crate(0.55, 0.65, 1.05), (x, rng.uniform(6.9, 7.5), PAVEMENT_HEIGHT_M), rng.normal(0, 12))
    if rng.random() < 0.3:
        house.ellipsoid((rng.uniform(0, 1.5), 7.0, 0.9), rng.uniform((1, 0.8, 1.2), (2.8, 1.2, 2.2)), porosity=0.25)
    if rng.random() < 0.25:
        house.ellipsoid((rng.uniform(-0.8, -0.1), FRONT_M - 0.25, rng.uniform(4, 5.3)), (0.6, 0.15, 0.55))  # a dish
    if rng.random() < 0.12:
        block(house, (-0.9, 0.9), (FRONT_M + 1, FRONT_M + 3.2), (EAVES_M + 0.6, EAVES_M + 2.1))  # a dormer
