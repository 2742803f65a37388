"""Walls, and the things that several buildings share. A part stands on the origin of its own scene."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.geometry import move
from dualreg_cy.simulation.scanner import Scene, Solid, station

Span = tuple[float, float]
BUILDING_TOLERANCE_M = 0.003


def block(scene: Scene, x: Span, y: Span, z: Span) -> None:
    start, end = np.array([x, y, z], float).T
    scene.solids.append(Solid((start + end) / 2, np.abs(end - start) / 2, np.eye(3), False, 0))


def wall(scene: Scene, x: Span, y: Span, z: Span, openings: Iterable[tuple[Span, Span]]) -> None:
    """A wall along x. Each opening is a span of x and one of z; they come in the order of x."""
    start = x[0]
    for (left, right), (sill, lintel) in openings:
        block(scene, (start, left), y, z)
        for low, high in ((z[0], sill), (lintel, z[1])):
            if high > low:
                block(scene, (left, right), y, (low, high))
        start = right
    block(scene, (start, x[1]), y, z)


def enclose(scene: Scene, x: Span, y: Span, height_m: float) -> None:
    """A floor, a ceiling and four walls around the given space."""
    for side, outwards in enumerate((-0.3, 0.3)):
        level = side * height_m
        block(scene, x, y, (level, level + outwards))
        block(scene, (x[side], x[side] + outwards), y, (0, height_m))
        block(scene, x, (y[side], y[side] + outwards), (0, height_m))


def placed(part: Scene, position: ArrayLike, heading_deg: float = 0) -> Scene:
    pose = station(position, heading_deg)
    return Scene(
        [
            replace(solid, centre=move(solid.centre[None], pose)[0], rotation=pose[:3, :3] @ solid.rotation)
            for solid in part.solids
        ]
    )


def put(scene: Scene, part: Scene, position: ArrayLike, heading_deg: float = 0) -> None:
    scene.solids += placed(part, position, heading_deg).solids


def crate(length_m: float, width_m: float, height_m: float) -> Scene:
    part = Scene()
    part.box((0, 0, height_m / 2), (length_m, width_m, height_m))
    return part


def door_leaf(width_m: float) -> Scene:
    """Hinged on the origin; shut, it lies along x."""
    part = Scene()
    block(part, (0, width_m), (-0.02, 0.02), (0.01, 2.05))
    return part


def person(rng: np.random.Generator) -> Scene:
    part, height_m = Scene(), rng.uniform(1.55, 1.9)
    for side in (-1, 1):
        part.ellipsoid((0, 0.1 * side, 0.28 * height_m), (0.18, 0.18, 0.56 * height_m))
    part.ellipsoid((0, 0, 0.66 * height_m), (0.28, 0.5, 0.45 * height_m))
    part.ellipsoid((0, 0, height_m - 0.12), (0.2, 0.17, 0.24))
    return part


def pallet(rng: np.random.Generator) -> Scene:
    """A standard pallet with a load of its own, at most 1.4 m high."""
    part = crate(0.8, 1.2, 0.14)
    put(part, crate(*rng.uniform((0.55, 0.8, 0.3), (0.8, 1.2, 1.25))), (0, 0, 0.14))
    return part


def car(rng: np.random.Generator) -> Scene:
    part = Scene()
    length_m, width_m, height_m = rng.uniform((3.7, 1.65, 1.4), (4.8, 1.85, 1.7))
    part.box((0, 0, 0.55), (length_m, width_m, 0.65))
    part.ellipsoid((-0.2, 0, 0.85), (0.75 * length_m, width_m, 2 * (height_m - 0.85)))
    for x in (-0.3 * length_m, 0.3 * length_m):
        for y in (0.08 - width_m / 2, width_m / 2 - 0.08):
            part.ellipsoid((x, y, 0.31), (0.62, 0.25, 0.62))
    return part
