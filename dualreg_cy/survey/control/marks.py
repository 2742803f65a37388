"""What the scans show of points, and which of those sightings are one point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, Ids, lengths, move

SAME_TARGET_M = 0.06  # two targets cannot stand closer, and linked scans agree far better


@dataclass(frozen=True)
class Mark:
    """A point in one scan. Targets have no name, since a scan does not show one."""

    scan: int
    kind: Literal["sphere", "checkerboard", "pick", "station"]
    place: Floats
    covariance: Floats
    name: str | None = None
    diameter: float = 0.0  # of a sphere


@dataclass(frozen=True)
class Point:
    """One physical point, as all the scans that show it have marked it."""

    marks: list[Mark]

    @property
    def name(self) -> str | None:
        return self.marks[0].name

    def place(self, poses: Floats) -> Floats:
        """Returns the weighted mean of the point's sightings, with the scans at these poses."""
        weights = self._weights(poses)
        places = np.array([move(mark.place, poses[mark.scan]) for mark in self.marks])
        return np.linalg.solve(weights.sum(axis=0), np.einsum("nij,nj->i", weights, places))

    def variance(self, poses: Floats) -> float:
        """Returns the variance of the point's place, summed over the three axes, as if the poses were exact."""
        return float(np.trace(np.linalg.inv(self._weights(poses).sum(axis=0))))

    def _weights(self, poses: Floats) -> Floats:
        turns = poses[[mark.scan for mark in self.marks], :3, :3]
        return turns @ np.linalg.inv([mark.covariance for mark in self.marks]) @ turns.transpose(0, 2, 1)


def points_of(marks: Sequence[Mark], poses: Floats, scans: Ids) -> list[Point]:
    """Groups the marks of some scans into points, by name or by nearness. The scans' poses must be in one frame."""
    wanted = set(scans.tolist())
    marks = [mark for mark in marks if mark.scan in wanted]
    places = np.reshape([move(mark.place, poses[mark.scan]) for mark in marks], (-1, 3))
    same, first = DisjointSet(range(len(marks))), dict[str, int]()
    for number, mark in enumerate(marks):
        if mark.name is not None:
            same.merge(number, first.setdefault(mark.name, number))
    for a, b in sorted(KDTree(places).query_pairs(SAME_TARGET_M)):
        if marks[a].name is None and marks[a].kind == marks[b].kind:
            same.merge(a, b)
    return [Point([marks[number] for number in members]) for members in sorted(map(sorted, same.subsets()))]


def places_of(points: Sequence[Point], poses: Floats) -> Floats:
    return np.reshape([point.place(poses) for point in points], (-1, 3))


def off_line(places: Floats) -> tuple[float, float]:
    """Returns how far some points reach from the line that fits them best, and how long that line is."""
    offsets = places - places.mean(axis=0)
    axis = np.linalg.svd(offsets, full_matrices=False)[2][0]
    return float(lengths(offsets - np.outer(offsets @ axis, axis)).max()), float(np.ptp(offsets @ axis))
