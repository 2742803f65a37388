"""Motions that map a site onto itself, such as one bay along. Wherever a scan fits, it may fit one repeat away too."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, lengths
from dualreg_cy.pairwise.score.odds import REPEATING_SUPPORT

from .links import Link, gaps_at
from .tolerances import Tolerances

NEAREST_SCANS = 12
LINKS_PER_SCAN, REPEATS_PER_SCAN = 40, 6
MAX_ROUGHER = 5  # two boxes can be laid onto each other, but only a true repeat fits about as closely as a true link


class Repeats:
    """Two well-supported poses of one pair show a repeat. So does one such pose that differs from the layout's."""

    def __init__(self, links: Sequence[Link], tolerances: Tolerances) -> None:
        self._limit, self._noise = tolerances.other_place, tolerances.noise
        self._strong: dict[int, list[Link]] = defaultdict(list)
        for link in sorted(links, key=lambda link: -link.odds.score):
            if link.odds.support >= REPEATING_SUPPORT and link.effort != "closing":
                self._strong[link.source].append(link)
                self._strong[link.target].append(link)

    def near(self, scan: int, poses: Floats, groups: Ids, rmse: float) -> Iterator[Floats]:
        """In the frame of the scan's group, those that the scans nearest to it show, each both ways.

        `rmse` is that of the place which they are to rival.
        """
        members = np.flatnonzero(groups == groups[scan])
        apart = lengths(poses[members, :3, 3] - poses[scan, :3, 3])
        for member in members[np.argsort(apart, kind="stable")[:NEAREST_SCANS]].tolist():
            for repeat in islice(self._shown_by(member, poses, groups, rmse), REPEATS_PER_SCAN):
                yield from (repeat, np.linalg.inv(repeat))

    def _shown_by(self, scan: int, poses: Floats, groups: Ids, rmse: float) -> Iterator[Floats]:
        roughest, first_with = MAX_ROUGHER * max(rmse, self._noise), dict[int, Link]()
        strong = [link for link in self._strong[scan][:LINKS_PER_SCAN] if (link.result.rmse or 0) <= roughest]
        for link, gap in zip(strong, gaps_at(poses, strong), strict=True):
            other = link.other_end(scan)
            there, first = poses[scan] @ link.pose_from(other), first_with.setdefault(other, link)
            if groups[other] == groups[scan]:
                if gap > self._limit:
                    yield there @ np.linalg.inv(poses[other])
            elif link is not first and link.gap(first.fit.pose) > self._limit:
                yield there @ np.linalg.inv(poses[scan] @ first.pose_from(other))
