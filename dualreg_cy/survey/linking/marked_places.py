"""Targets, picks and stations say which of a group's places is the true one. Its links then hold it there."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, lengths, move
from dualreg_cy.survey.control.framing import Framer, Framing
from dualreg_cy.survey.control.marks import Mark
from dualreg_cy.survey.control.readings import POINT_SIGMA_M, reach_of

from .layout import Layout
from .links import PairJob, Workers, links_from
from .places import Place, in_contention

TRIED_NEIGHBOURS = 3  # of each scan that marks alone have placed


@dataclass(frozen=True)
class MarkedPlaces:
    framer: Framer
    framing: Framing
    anchor: int  # a scan of the group that the others are to join
    check: frozenset[str]  # these points must place nothing

    def try_pairs(
        self, layout: Layout, tried: list[PairJob], forbidden: Collection[tuple[int, int]], workers: Workers
    ) -> list[PairJob]:
        """Registers the scans that marks alone have placed on their neighbours, and returns all tries so far."""
        placed, poses, pairs = self.framing.placed, self.framing.poses, set[tuple[int, int]]()
        stations = layout.scorer.stations(poses)[placed]
        for scan, station in zip(placed.tolist(), stations, strict=True):
            if layout.groups[scan] != layout.groups[self.anchor]:
                nearest = placed[np.argsort(lengths(stations - station), kind="stable")]
                others = nearest[layout.groups[nearest] != layout.groups[scan]][:TRIED_NEIGHBOURS].tolist()
                pairs |= {(min(scan, other), max(scan, other)) for other in others}
        pairs -= {*forbidden, *((job.source, job.target) for job in tried if job.effort == "guided")}
        jobs = [PairJob(a, b, "guided", np.linalg.solve(poses[b], poses[a])[None]) for a, b in sorted(pairs)]
        if jobs:
            found = zip(jobs, workers.register(jobs), strict=True)
            layout.learn([*layout.links, *(link for job, best in found for link in links_from(*job.tries, best))])
        return tried + jobs

    def join(self, layout: Layout) -> set[int]:
        """Joins each group whose place the marks settle to the anchor's group, and returns the scans so joined."""
        joined, marked = set[int](), sorted({mark.scan for mark in self.framer.marks})
        while True:
            main = int(layout.groups[self.anchor])
            for moving in map(layout.members, np.setdiff1d(layout.groups[marked], [main]).tolist()):
                if place := self._only_place(layout, moving):
                    layout.join(moving, main, place)
                    joined.update(moving.tolist())
                    break
            else:
                return joined

    def _only_place(self, layout: Layout, moving: Ids) -> Place | None:
        """Returns the one place of a group, among those that its links offer, that agrees with its marks."""
        staying, is_placed = layout.members(layout.groups[self.anchor]), moving[0] in self.framing.placed
        if not (known := self._known_marks(moving, staying, layout.poses)):
            return None

        def agrees(place: Place) -> bool:
            poses = place.move.motion @ layout.poses
            misses = np.array([lengths(move(mark.place, poses[mark.scan]) - at) / reach for mark, at, reach in known])
            return bool(misses.max() < 1)

        # Where the marks alone fix the pose, any link that meets them is the true one.
        places = [one for one in layout.places(moving, staying, every=True) if agrees(one)]
        if is_placed:
            return next((one for one in places if any(link.can_be_believed for link in one.links)), None)
        return places[0] if places and places[0].fits and len(in_contention(places)) == 1 else None

    def _known_marks(self, moving: Ids, staying: Ids, poses: Floats) -> list[tuple[Mark, Floats, float]]:
        """Returns the moving scans' marks whose place is known, each with that place and with how far it may miss."""
        marks, framing = [mark for mark in self.framer.marks if mark.scan in moving], self.framing
        into_layout = poses[self.anchor] @ np.linalg.inv(framing.poses[self.anchor])
        named: dict[str | None, tuple[Floats, float]] = {
            mark.name: (move(mark.place, poses[mark.scan]), _sigma_of(mark))
            for mark in self.framer.marks
            if mark.name and mark.scan in staying
        }
        if reading := framing.reading:
            sigmas = reading.sigmas([mark.name for mark in marks if mark.name and mark.kind == "station"]).max(axis=1)
            listed = zip(reading.source.names, move(reading.places, into_layout), sigmas, strict=True)
            named = {name: (place, sigma) for name, place, sigma in listed if name not in self.check} | named
        known = []
        for mark in marks:
            if mark.name in named:
                at, sigma = named[mark.name]
            elif mark.scan in framing.placed:
                at, sigma = move(mark.place, into_layout @ framing.poses[mark.scan]), POINT_SIGMA_M
            else:
                continue
            known.append((mark, at, float(reach_of(np.hypot(sigma, _sigma_of(mark)), self.framer.noise))))
        return known


def _sigma_of(mark: Mark) -> float:
    return float(np.sqrt(mark.covariance.diagonal().max()))
