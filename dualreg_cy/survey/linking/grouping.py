"""Which links to believe: groups of scans grow along the best-supported links, each join by vote."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.pairwise.verdict import FAILED_SCORE, MIN_MARGIN, MIN_SCORE

from .links import Link
from .loops import neighbours_by, triangles

MAX_GAP_VOXELS = 1.0  # true links agree to a tenth of this, and false ones are several voxels off
MAX_DRIFT = 0.02  # of the way travelled, before its loop is closed
# Among hundreds of tries on scans that do not overlap, one will pass for good. In a large survey a link must
# therefore be this much stronger to join two groups all by itself, and doubtful ones must add up to more.
LARGE_SURVEY_SCANS = 9
LONE_LINK_SCORE = MIN_SCORE + 3
LONE_LINK_MARGIN = MIN_MARGIN + 1
ADDING_LINKS = 3  # scans that share one look-alike corner all make the same mistake, so more links prove no more
MIN_LEAD = 1.4  # of the winning side's weight over the next


def _add_up(links: Sequence[Link], times: int) -> bool:
    """Whether agreeing links together have some times the evidence that one good link needs."""
    best = sorted(links, key=lambda link: -link.strength)[:ADDING_LINKS]
    score, margin = sum(link.result.score - FAILED_SCORE for link in best), sum(link.margin for link in best)
    return len(best) > 1 and score >= times * (MIN_SCORE - FAILED_SCORE) and margin >= times * MIN_MARGIN


class Grouping:
    """Groups of scans, each posed along a spanning tree."""

    def __init__(self, count: int, links: Sequence[Link], held: dict[int, Floats], voxel: float) -> None:
        self.groups, self.poses = np.arange(count), np.tile(np.eye(4), (count, 1, 1))
        self.tree: list[Link] = []
        self._members = {scan: [scan] for scan in range(count) if scan not in held}
        self._held_group, self._tolerance = min(held, default=-1), MAX_GAP_VOXELS * voxel
        for scan, pose in held.items():
            self.groups[scan], self.poses[scan] = self._held_group, pose
            self._members.setdefault(self._held_group, []).append(scan)

        add_up = partial(_add_up, times=2 if count < LARGE_SURVEY_SCANS else 3)
        doubtful = [link for link in links if link.is_confirmable]
        closed = [three for three, gap in triangles(doubtful) if gap < self._tolerance and add_up(three)]
        confirmed = dict.fromkeys(link for three in closed for link in three)
        trusted = self._by_support([*(link for link in links if link.is_good and link.effort != "closing"), *confirmed])
        candidates = list(dict.fromkeys(trusted + doubtful))

        def suffice(winners: list[Link]) -> bool:
            lead = winners[0]
            strong = lead.result.score >= LONE_LINK_SCORE and lead.margin >= LONE_LINK_MARGIN
            return len(winners) > 1 or count < LARGE_SURVEY_SCANS or strong or lead in confirmed

        while self._join_by_vote(trusted, suffice) or self._join_by_vote(candidates, add_up):
            pass
        believable = dict.fromkeys(candidates + [link for link in links if link.closes_loop])
        self.inside = [link for link in believable if self.groups[link.source] == self.groups[link.target]]
        self.anchors = set(held) | self._members.keys()

    def _by_support(self, links: list[Link]) -> list[Link]:
        support: Counter[Link] = Counter()
        for three, gap in triangles(links):
            # A false link spoils every triangle that it is in, so its sound neighbours must not lose as much.
            support.update(dict.fromkeys(three, 3 if gap < self._tolerance else -1))
        return sorted(
            links, key=lambda link: (not link.is_strong or support[link] < 0, -support[link], -link.result.score)
        )

    def _join_by_vote(self, links: list[Link], suffice: Callable[[list[Link]], bool]) -> bool:
        """Goes through the links in order, and says whether it joined anything. A tie leaves two groups apart."""
        neighbours, joined = neighbours_by(links), False
        for link in links:
            moving, staying = sorted(
                (int(self.groups[link.source]), int(self.groups[link.target])),
                key=lambda group: (group == self._held_group, len(self._members[group]), group),
            )
            if moving == staying:
                continue
            scans = self._members[moving]
            voters = [one for scan in scans for other, one in neighbours[scan].items() if self.groups[other] == staying]
            winners, motion, is_clear = self._vote(voters, moving)
            outvoted = sum(one.is_good for one in voters if one not in winners)
            if is_clear and (not outvoted or any(one.is_good for one in winners)) and suffice(winners):
                self.poses[scans], self.groups[scans] = motion @ self.poses[scans], staying
                self._members[staying] += self._members.pop(moving)
                self.tree.append(winners[0])
                joined = True
        return joined

    def _vote(self, voters: list[Link], moving: int) -> tuple[list[Link], Floats, bool]:
        """The weightiest agreeing set, led by the link whose motion of the group it backs, and if it clearly wins."""
        voters = sorted(voters, key=lambda link: -link.result.score)
        forward = [self.groups[link.source] == moving for link in voters]
        implied = [self.poses[link.target] @ link.fit.pose @ np.linalg.inv(self.poses[link.source]) for link in voters]
        motions = np.array(
            [pose if ahead else np.linalg.inv(pose) for pose, ahead in zip(implied, forward, strict=True)]
        )
        places = np.array(
            [
                move(link.fit.centre, self.poses[link.target] if ahead else motion @ self.poses[link.target])
                for link, ahead, motion in zip(voters, forward, motions, strict=True)
            ]
        )
        backs = np.empty((len(voters), len(voters)), bool)  # motion, voter
        for column, (link, ahead) in enumerate(zip(voters, forward, strict=True)):
            relative = (
                np.linalg.inv(self.poses[link.target])
                @ (motions if ahead else np.linalg.inv(motions))
                @ self.poses[link.source]
            )
            backs[:, column] = link.gap(relative) < self._tolerance + MAX_DRIFT * lengths(places - places[column])
        weights = np.exp2([link.strength / 2 for link in voters])
        best = int((backs @ weights).argmax())
        winners = [voters[best], *(link for i, link in enumerate(voters) if backs[best, i] and i != best)]
        rest = ~backs[best]
        runner_up = (backs[rest][:, rest] @ weights[rest]).max(initial=0)
        return winners, motions[best], bool(backs[best] @ weights > MIN_LEAD * runner_up)
