"""Asks of each scan of a layout whether it fits another place about as well. If it does, it is taken out."""

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, lengths
from dualreg_cy.pairwise.odds import MIN_LEAD, REPEATING_SUPPORT, Odds

from .layout import MIN_TELLING_SCANS, Layout
from .links import Link, gaps_at
from .places import Place

NEAREST_REPEATS = 12
SAME_PLACE_VOXELS = 2
MIN_SEEN_RATIO = 1 / 3  # of what is seen of a scan where it is; a place that hardly any scan saw contradicts nothing


class Audit:
    """A well-supported link that the layout does not use shows a *repeat*: a motion that maps the site onto itself,
    such as one bay along. Each scan is also tried where the repeats would take it, whether or not it has links there.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        inside = [link for link in layout.links if layout.groups[link.source] == layout.groups[link.target]]
        strong = [link for link in inside if link.odds.support >= REPEATING_SUPPORT and link.effort != "closing"]
        gaps = gaps_at(layout.poses, strong)
        self._repeats = [
            link for link, gap in zip(strong, gaps, strict=True) if gap > SAME_PLACE_VOXELS * layout.tolerances.voxel
        ]

    def places_of(self, scan: int, group: int) -> list[Place]:
        """For one scan among the others of a group, the best first."""
        others = np.setdiff1d(self._layout.members(group), [scan])
        places = self._layout.places(np.array([scan]), others)
        if places:
            places += self._repeated(scan, others, places)
        return sorted(places, key=lambda place: -place.odds.score)

    def doubtful_scans(self) -> list[int]:
        layout, found = self._layout, []
        sizes = np.bincount(layout.groups)[layout.groups]
        for scan in np.setdiff1d(np.flatnonzero(sizes >= MIN_TELLING_SCANS), list(layout.held)).tolist():
            places = self.places_of(scan, layout.groups[scan])
            here = [place for place in places if self._is_same(scan, place.motion, np.eye(4))]
            best_here = max((place.odds.score for place in here), default=-np.inf)
            if any(
                place.odds.score > best_here - MIN_LEAD for place in places if not any(place is one for one in here)
            ):
                found.append(scan)
        return found

    def _repeated(self, scan: int, others: Ids, known: list[Place]) -> list[Place]:
        layout, best, found = self._layout, known[0], list[Place]()
        motions = [place.motion for place in known]
        for repeat in self._repeats_near(best.beside):
            for motion in (repeat @ best.motion, np.linalg.solve(repeat, best.motion)):
                if len(motions) > len(known) + 2 * NEAREST_REPEATS or any(
                    self._is_same(scan, motion, one) for one in motions
                ):
                    continue
                motions.append(motion)
                poses = layout.poses.copy()
                poses[scan] = motion @ poses[scan]
                way = np.zeros(len(poses))
                way[scan] = lengths(poses[scan, :3, 3] - (best.motion @ layout.poses[scan])[:3, 3])
                contradiction, beside, share = layout.judge.look(
                    np.array([scan]), others, poses, way, layout.tolerances
                )
                if share >= MIN_SEEN_RATIO * best.seen_share:
                    found.append(Place(motion, [], Odds(best.odds.support, contradiction), beside, share))
        return found

    def _repeats_near(self, scan: int) -> list[Floats]:
        poses, groups = self._layout.poses, self._layout.groups

        def distance(link: Link) -> float:
            return float(lengths(poses[[link.source, link.target], :3, 3] - poses[scan, :3, 3]).min())

        nearest = sorted((link for link in self._repeats if groups[link.source] == groups[scan]), key=distance)
        return [
            poses[one.target] @ one.fit.pose @ np.linalg.inv(poses[one.source])
            for one in nearest[: 4 * NEAREST_REPEATS]
        ]

    def _is_same(self, scan: int, motion: Floats, other: Floats) -> bool:
        """Whether two motions put a scan in the same place."""
        change = (motion - other) @ self._layout.poses[scan]
        return self._layout.judge.spread_of(scan, change) < SAME_PLACE_VOXELS * self._layout.tolerances.voxel
