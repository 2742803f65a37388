"""Like storeys of a block of flats, joined by two flights each."""

import numpy as np

from dualreg_cy.simulation.scanner import Scene

from .building import Building, Change, Size, at_some_time, by_size, surveyed, tripod_places
from .parts import BUILDING_TOLERANCE_M, block, crate, door_leaf, placed, put, wall

STEPS, RISE_M, GOING_M = 9, 0.165, 0.28
FLIGHT_RISE_M, FLIGHT_RUN_M = STEPS * RISE_M, (STEPS - 1) * GOING_M
STOREY_M = 2 * FLIGHT_RISE_M
HALF_WIDTH_M, HALF_WELL_M = 1.4, 0.15
FRONT_M, BACK_M = -2.2, FLIGHT_RUN_M + 1.5  # the walls with the doors and with the windows; flights start at y = 0
DOORS_M = ((-1.2, -0.3), (0.3, 1.2))
WIDTH = (-HALF_WIDTH_M, HALF_WIDTH_M)


def stairwell(seed: int = 0, size: Size = "default") -> Building:
    """A station on every landing and half landing, from the ground up. Only what tenants leave out differs."""
    rng, scene, changes = np.random.default_rng(seed), Scene(), list[Change]()
    climbed = by_size(size, 2, 6)
    top_m = (climbed + 2) * STOREY_M  # one more storey than is scanned
    for side in (-1, 1):
        block(scene, (side * HALF_WIDTH_M, side * (HALF_WIDTH_M + 0.3)), (FRONT_M - 2, BACK_M), (0, top_m))
    block(scene, WIDTH, (FRONT_M - 2.2, FRONT_M - 2), (0, top_m))  # seen through an open door
    for level in (0, top_m):
        block(scene, WIDTH, (FRONT_M - 2, BACK_M), (level - 0.2, level))
    for storey in range(climbed + 2):
        floor = (0, 0, storey * STOREY_M + rng.normal(0, BUILDING_TOLERANCE_M) * (storey > 0))
        put(scene, _storey(with_stairs=storey <= climbed), floor)
        put(scene, _belongings(rng), floor)
        for number, (hinge_m, _) in enumerate(DOORS_M):
            hinge = np.add(floor, (hinge_m, FRONT_M - 0.1, 0))
            shut, ajar = (placed(door_leaf(0.9), hinge, angle) for angle in (0, -rng.uniform(30, 90)))
            if (storey, number) == (1, 0) or rng.random() < 0.15:
                changes.append(at_some_time(shut, ajar, rng))
            else:
                scene.solids += shut.solids
    route = [(0, BACK_M - 0.85 if flight % 2 else -0.7, flight * FLIGHT_RISE_M) for flight in range(2 * climbed + 1)]
    return surveyed(scene, tripod_places(route, (0.6, 0.2), rng), changes, rng)


def _storey(with_stairs: bool) -> Scene:
    storey = Scene()
    block(storey, WIDTH, (FRONT_M - 2, 0), (-0.2, 0))
    wall(storey, WIDTH, (FRONT_M - 0.2, FRONT_M), (0, STOREY_M), [(door, (0, 2.07)) for door in DOORS_M])
    wall(storey, WIDTH, (BACK_M, BACK_M + 0.3), (0, STOREY_M), [((-0.7, 0.7), (FLIGHT_RISE_M + 0.7, STOREY_M))])
    storey.ellipsoid((0, -1.1, STOREY_M - 0.2), (0.3, 0.3, 0.2))  # a lamp
    if with_stairs:
        block(storey, WIDTH, (FLIGHT_RUN_M, BACK_M), (FLIGHT_RISE_M - 0.2, FLIGHT_RISE_M))
        put(storey, _flight(), (0, 0, 0))
        put(storey, _flight(), (0, FLIGHT_RUN_M, FLIGHT_RISE_M), 180)
    return storey


def _flight() -> Scene:
    flight, slope = Scene(), np.arctan2(RISE_M, GOING_M)
    for step in range(STEPS - 1):
        y, tread = step * GOING_M, (step + 1) * RISE_M
        block(flight, (HALF_WELL_M, HALF_WIDTH_M), (y, y + GOING_M), (tread - RISE_M, tread))
        flight.box((HALF_WELL_M + 0.03, y + GOING_M / 2, tread + 0.45), (0.02, 0.02, 0.9))
    length_m, middle = FLIGHT_RUN_M / np.cos(slope), (FLIGHT_RUN_M / 2, FLIGHT_RISE_M / 2)
    soffit = ((HALF_WELL_M + HALF_WIDTH_M) / 2, middle[0], middle[1] - 0.1)
    flight.box(soffit, (HALF_WIDTH_M - HALF_WELL_M, length_m, 0.17), roll_deg=np.degrees(slope))
    flight.box((HALF_WELL_M + 0.03, middle[0], middle[1] + 0.9), (0.05, length_m, 0.05), roll_deg=np.degrees(slope))
    return flight


def _belongings(rng: np.random.Generator) -> Scene:
    things = Scene()
    for side in (-1, 1):
        if rng.random() < 0.7:
            put(things, crate(0.65, 0.4, 0.02), (side * rng.normal(0.75, 0.05), FRONT_M + 0.25, 0), rng.normal(0, 5))
        if rng.random() < 0.3:
            shoe_rack = crate(0.3, *rng.uniform((0.4, 0.3), (0.8, 0.9)))
            put(things, shoe_rack, (side * (HALF_WIDTH_M - 0.17), rng.uniform(-1.6, -1.1), 0))
    if rng.random() < 0.3:
        corner = np.array([rng.choice([-1.15, 1.15]), BACK_M - 0.25, FLIGHT_RISE_M])
        put(things, crate(0.25, 0.25, 0.3), corner)
        things.ellipsoid(np.add(corner, (0, 0, 0.6)), (0.45, 0.45, 0.7), porosity=0.4)  # a plant
    return things
