"""Like rooms on both sides of a corridor. One side is the other, turned by half a turn."""

from typing import Literal

import numpy as np

from dualreg_cy.core.geometry import move
from dualreg_cy.simulation.scanner import Scene, station

from .building import Building, Change, Size, at_some_time, by_size, surveyed
from .parts import BUILDING_TOLERANCE_M, block, crate, door_leaf, placed, put, wall

Furniture = Literal["own", "like", "bare"]
BAY_M, HEIGHT_M = 3.9, 2.7
HALF_CORRIDOR_M, INNER_M, OUTER_M = 1.0, 1.14, 6.4  # from the corridor's axis
DOOR_M = (-1.3, -0.3)  # from the room's axis
DOOR_MIDDLE_M = sum(DOOR_M) / 2
LIKE_FURNITURE_SCATTER_M = 0.03


def corridor(seed: int = 0, size: Size = "default", furniture: Furniture = "like") -> Building:
    """Three stations to a room: outside its door, inside it, and on the threshold on the way out.

    Rooms have furniture of their `own`, `like` furniture a few centimetres apart, or are `bare`.
    """
    rng, scene, changes, places = np.random.default_rng(seed), Scene(), list[Change](), []
    rooms = by_size(size, 2, 5)
    ends = (-1.5 * BAY_M, (rooms + 0.5) * BAY_M)  # a bay beyond the scanned rooms, each way
    for level in ((-0.3, 0), (HEIGHT_M, HEIGHT_M + 0.3)):
        block(scene, ends, (-OUTER_M - 0.3, OUTER_M + 0.3), level)
    for x in ends:
        block(scene, (x - 0.06, x + 0.06), (-INNER_M, INNER_M), (0, HEIGHT_M))
    scanned_sides_deg = {bay: 180 * (bay >= 2 and rng.random() < 0.5) for bay in range(rooms)}
    for bay in range(-1, rooms + 1):
        origin = (bay * BAY_M, 0, 0)
        scene.box((bay * BAY_M, 0, HEIGHT_M - 0.04), (1.2, 0.3, 0.08))  # a lamp
        for side_deg in (0, 180):
            room = _room(rng)
            if furniture != "bare":
                _furnish(room, furniture, rng)
            if scanned_sides_deg.get(bay) == side_deg:
                route = [(DOOR_MIDDLE_M, 0.3, 0), (DOOR_MIDDLE_M + 0.3, 3.0, 0), (DOOR_MIDDLE_M, 0.95, 0)]
                scatter_m = np.array([(0.2, 0.2, 0), (0.3, 0.5, 0), (0.1, 0.1, 0)]) * rng.uniform(-1, 1, (3, 3))
                places += list(move(route + scatter_m, station(origin, side_deg)))
                door_deg = rng.uniform(85, 110, 2)
            else:
                door_deg = np.array([0, rng.uniform(30, 95) * (bay == 0 or rng.random() < 0.25)])
            before, after = (placed(_door(angle), origin, side_deg) for angle in door_deg)
            changes.append(at_some_time(before, after, rng))
            put(scene, room, origin, side_deg)
    _fit_out_corridor(scene, rooms, furniture, rng)
    return surveyed(scene, np.array(places), changes, rng)


def _door(angle_deg: float) -> Scene:
    return placed(door_leaf(DOOR_M[1] - DOOR_M[0]), (DOOR_M[0], INNER_M, 0), angle_deg)


def _room(rng: np.random.Generator) -> Scene:
    room, width, height = Scene(), (-BAY_M / 2, BAY_M / 2), (0, HEIGHT_M)
    wall(room, width, (HALF_CORRIDOR_M, INNER_M), height, [(DOOR_M, (0, 2.07))])
    wall(room, width, (OUTER_M, OUTER_M + 0.3), height, [((-1.1, 1.1), (0.9, 2.3))])
    for x in width:
        block(room, (x, x - np.sign(x) * rng.normal(0.06, BUILDING_TOLERANCE_M)), (INNER_M, OUTER_M), height)
    block(room, (1.4, width[1]), (INNER_M, INNER_M + 0.6), height)  # a service duct
    block(room, (-0.7, 0.7), (OUTER_M - 0.14, OUTER_M - 0.04), (0.15, 0.75))  # a radiator
    room.box((0, 3.8, HEIGHT_M - 0.04), (0.3, 1.2, 0.08))
    return room


def _table(length_m: float, width_m: float) -> Scene:
    table = Scene()
    table.box((0, 0, 0.73), (length_m, width_m, 0.04))
    for end in (-1, 1):
        table.box((0, end * (width_m / 2 - 0.02), 0.355), (length_m, 0.04, 0.71))
    return table


def _chair() -> Scene:
    chair = crate(0.45, 0.45, 0.46)
    chair.box((-0.2, 0, 0.68), (0.05, 0.45, 0.44))
    return chair


def _furnish(room: Scene, furniture: Furniture, rng: np.random.Generator) -> None:
    if furniture == "like":
        pieces = [
            (_table(0.75, 1.5), 1.42, 5.2),
            (_chair(), 0.75, 5.2),
            (crate(0.55, 1.1, 2.0), 1.52, 2.6),
            (crate(0.9, 2.0, 0.55), -1.35, 5.15),
        ]
        for piece, x, y in pieces:
            off_x, off_y = rng.normal(0, LIKE_FURNITURE_SCATTER_M, 2)
            put(room, piece, (x + off_x, y + off_y, 0), rng.normal(0, 1))
    else:
        for x, y in rng.permutation([(1.4, 2.6), (1.4, 4.0), (1.4, 5.4), (-1.4, 4.3), (-1.4, 5.6)])[:4]:
            depth_m, width_m, height_m = rng.uniform((0.4, 0.6, 0.5), (0.85, 1.3, 2.1))
            piece = _table(depth_m, width_m) if rng.random() < 0.4 else crate(depth_m, width_m, height_m)
            put(room, piece, (x, y + rng.uniform(-0.1, 0.1), 0), rng.normal(0, 3))
        put(room, _chair(), (rng.uniform(-0.5, 0.5), rng.uniform(4.3, 5.7), 0), rng.uniform(0, 360))
    bin_place = (rng.uniform(0.6, 1.0), rng.uniform(1.6, 4.4), 0)
    put(room, crate(0.25, 0.25, 0.35), bin_place, rng.uniform(0, 90))


def _fit_out_corridor(scene: Scene, rooms: int, furniture: Furniture, rng: np.random.Generator) -> None:
    """An extinguisher; in a building in use, also a notice board and a bench. Each has a size and a height."""
    fittings = [((0.16, 0.16, 0.55), 0.7), ((1.2, 0.04, 0.9), 1.1), ((1.3, 0.35, 0.45), 0)]
    bays = rng.permutation(np.arange(-1, rooms + 1))
    for bay, (size_m, height_m) in zip(bays, fittings[: 1 if furniture == "bare" else None], strict=False):
        fitting = placed(crate(*size_m), (rng.uniform(0.7, 1.2), HALF_CORRIDOR_M - size_m[1] / 2, height_m))
        put(scene, fitting, (bay * BAY_M, 0, 0), rng.choice([0, 180]))
