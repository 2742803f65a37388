"""What stands still, what comes and goes, and where the scanner is set up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.geometry import Floats
from dualreg_cy.simulation.culling import Bounds
from dualreg_cy.simulation.scanner import Scene, station

from .parts import person, put

Size = Literal["small", "default"]
TRIPOD_M = (1.4, 1.7)
TILT_DEG = 0.01  # what a compensator leaves
PASSER_BY_DISTANCE_M = (1.0, 6.0)
PASSER_BY_TRIES = 30


@dataclass(frozen=True)
class Change:
    """Something that is moved once during the survey. An empty scene says that it is not there."""

    before: Scene
    after: Scene
    progress: float  # the share of the scans that are taken before it


@dataclass(frozen=True)
class Building:
    fixed: Scene
    stations: list[Floats]  # poses, along the surveyor's route
    changes: list[Change]
    passers_by: list[Scene]  # for each station

    def scene(self, number: int, scans_before: int) -> Scene:
        """What stands there when station `number` is scanned, after so many other scans."""
        progress = scans_before / (len(self.stations) - 1)
        moved = [change.before if progress < change.progress else change.after for change in self.changes]
        return Scene([solid for part in (self.fixed, self.passers_by[number], *moved) for solid in part.solids])


def at_some_time(before: Scene, after: Scene, rng: np.random.Generator) -> Change:
    return Change(before, after, rng.uniform(0.1, 0.9))


def by_size(size: Size, small: int, default: int) -> int:
    return {"small": small, "default": default}[size]


def tripod_places(route: Sequence[ArrayLike], scatter_m: ArrayLike, rng: np.random.Generator) -> Floats:
    """Points on the floor near the planned ones, so that the stations do not repeat as the building does."""
    return np.array(route, float) + rng.uniform(-1, 1, (len(route), 3)) * np.append(scatter_m, 0)


def surveyed(fixed: Scene, places: Floats, changes: list[Change], rng: np.random.Generator) -> Building:
    """Sets a tripod on each place, and lets up to two people stand in its view."""
    stations = [
        station((x, y, floor + rng.uniform(*TRIPOD_M)), rng.uniform(0, 360), rng.normal(0, TILT_DEG))
        for x, y, floor in places
    ]
    movable = [solid for change in changes for solid in change.before.solids + change.after.solids]
    obstacles = Bounds(Scene(fixed.solids + movable))
    return Building(fixed, stations, changes, [_passers_by(obstacles, place, rng) for place in places])


def _passers_by(obstacles: Bounds, tripod: Floats, rng: np.random.Generator) -> Scene:
    people, wanted = Scene(), rng.choice([0, 1, 1, 2])
    for _ in range(PASSER_BY_TRIES):
        if not wanted:
            break
        bearing, distance_m = rng.uniform(0, 2 * np.pi), np.exp(rng.uniform(*np.log(PASSER_BY_DISTANCE_M)))
        feet = tripod + distance_m * np.array([np.cos(bearing), np.sin(bearing), 0])
        if _can_stand(obstacles, feet) and _in_view(obstacles, tripod, feet):
            put(people, person(rng), feet, rng.uniform(0, 360))
            wanted -= 1
    return people


def _can_stand(obstacles: Bounds, feet: Floats) -> bool:
    floor_m, *body_m = (obstacles.distances(np.add(feet, (0, 0, height))).min() for height in (0, 0.4, 0.9, 1.5))
    return bool(floor_m < 0.02 and min(body_m) > 0.27)


def _in_view(obstacles: Bounds, tripod: Floats, feet: Floats) -> bool:
    line = np.linspace(tripod, feet, 30) + np.array([0, 0, TRIPOD_M[0]])
    return all(obstacles.distances(point).min() > 0.05 for point in line)
