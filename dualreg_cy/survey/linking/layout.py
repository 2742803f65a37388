"""Which links to believe. Groups of scans are joined, the surest first, where one place clearly beats every other."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from functools import partial
from itertools import chain

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy.core.geometry import Floats, Ids
from dualreg_cy.pairwise.limit import MoveLimit
from dualreg_cy.pairwise.score.odds import FULL_SUPPORT, MIN_LEAD, Odds
from dualreg_cy.pairwise.verdict import MIN_OVERLAP, MIN_SCORE

from .links import Link
from .places import Judge, Place, joint_support
from .repeats import Repeats
from .tolerances import Tolerances, Ways

JOINING_SCORES = (12.0, 10.0, 8.0, 6.5, MIN_SCORE)  # a look-alike comes up only after the true places are taken
# Among hundreds of tries on scans that do not overlap, one will pass for good, so a large survey asks for more.
LARGE_SURVEY_SCANS = 9
LARGE_SURVEY_EXTRA_LEAD = 1.0
USUAL_EXCESS_SPREAD, MANY_LINKS, CLUTTERED_LOOK_ALIKE_RATIO = 1.0, 3, 5
MIN_TELLING_SCANS = 3  # a smaller group is too little of the building to show whether a scan fits it twice


class Layout:
    def __init__(
        self, judge: Judge, count: int, held: dict[int, Floats], voxel: float, limit: MoveLimit | None
    ) -> None:
        self.judge, self.held, self.limit = judge, held, limit
        self.groups: Ids = np.arange(count)
        self.poses: Floats = np.tile(np.eye(4), (count, 1, 1))
        for scan, pose in held.items():
            self.groups[scan], self.poses[scan] = min(held), pose
        self.tree: set[Link] = set()  # a link for each join
        self.ties: list[Link] = []  # all that are known to agree with the poses
        self.suspects: set[int] = set()  # scans that were found to fit more than one place
        self.look_alikes: dict[int, list[int]] = {}  # of the scans whose place one of those could take
        self.too_far: set[int] = set()  # scans that were taken out, since they ended beyond the limit
        self.links: list[Link] = []
        self.tolerances = Tolerances.from_links([], voxel)
        self._links_of: dict[int, list[Link]] = {}
        self._repeats = Repeats([], self.tolerances)
        self._ways: Ways | None = None
        self._places: dict[tuple[bytes, bytes, int], list[Place]] = {}  # for as long as the groups' poses stand

    def copy(self) -> "Layout":
        """Returns a layout that can be changed without changing this one."""
        twin = copy(self)
        for name in ("groups", "poses", "tree", "suspects", "look_alikes", "too_far", "_places"):
            setattr(twin, name, copy(getattr(self, name)))
        return twin

    @property
    def ways(self) -> Ways:
        self._ways = self._ways or Ways(self.poses, self.ties)
        return self._ways

    @property
    def main_group(self) -> int:
        return int(self.groups[min(self.held)] if self.held else np.bincount(self.groups).argmax())

    def members(self, group: int) -> Ids:
        return np.flatnonzero(self.groups == group)

    def learn(self, links: Sequence[Link]) -> None:
        self.links, self._links_of = list(links), defaultdict(list)
        self.tolerances = Tolerances.from_links(links, self.tolerances.voxel)
        self._repeats = Repeats(links, self.tolerances)
        for link in (link for link in links if link.effort != "closing"):
            self._links_of[link.source].append(link)
            self._links_of[link.target].append(link)

    def adopt(self, poses: Floats, ties: Sequence[Link]) -> None:
        """Takes over adjusted poses, and the links that they rest on."""
        self.poses, self.ties, self._ways, self._places = poses.copy(), list(ties), None, {}

    def places(self, moving: Ids, staying: Ids) -> list[Place]:
        links = self._between(moving, staying)
        if (key := (moving.tobytes(), staying.tobytes(), len(links))) not in self._places:
            found = self.judge.places(moving, staying, links, self.poses, self.ways, self.tolerances)
            self._places[key] = self._within_limit(moving, staying, found)
        return self._places[key]

    def _within_limit(self, moving: Ids, staying: Ids, places: list[Place]) -> list[Place]:
        """None, if the best of them is contradicted as a look-alike is, and a place beyond clearly beats it."""
        if not (limit := self.limit):
            return places
        is_held = self.is_held(staying)
        inside = [place for place in places if limit.allows_group(moving, staying, self.poses, place.motion, is_held)]
        is_beaten = inside and places[0].odds.lead_over(inside[0].odds) >= MIN_LEAD
        return [] if is_beaten and inside[0].odds.conflict.is_two_sided else inside

    def with_repeats(self, moving: Ids, staying: Ids, places: list[Place]) -> list[Place]:
        """Adds the places that are one repeat of the site away from the best."""
        if not places:
            return []
        best, lead = places[0].motion, places[0].links[0]
        own = lead.end_among(moving)
        near = partial(self._repeats.near, poses=self.poses, groups=self.groups, rmse=lead.result.rmse or np.inf)
        motions: Iterable[Floats] = (repeat @ best for repeat in near(places[0].beside))
        if self.groups[own] != self.groups[staying[0]]:
            motions = chain(motions, (best @ repeat for repeat in near(own)))
        more = self.judge.repeated(moving, staying, places, motions, self.poses, self.tolerances)
        ranked = sorted(places + more, key=lambda place: (-place.odds.score, not place.links))
        return self._within_limit(moving, staying, ranked)

    def all_places(self, moving: Ids, group: int, ignored: Sequence[int] = ()) -> list[Place]:
        """For some scans among the others of a group, the best first."""
        staying = np.setdiff1d(self.members(group), [*moving, *ignored])
        return self.with_repeats(moving, staying, self.places(moving, staying)) if len(staying) else []

    def grow(self, min_score: float) -> None:
        """Makes every join that scores this much and has no near rival."""
        for score in (score for score in JOINING_SCORES if score >= min_score):
            while self._join_at(score):
                pass

    def is_clear(self, places: Sequence[Place], min_score: float = MIN_SCORE) -> bool:
        """Whether the first place is good enough by itself, and far enough ahead of the others."""
        is_ahead = len(self.in_contention(places)) == 1
        return is_ahead and self.fits(places[0], min_score) and not self.may_be_look_alike(places)

    def needed_lead(self, place: Place) -> float:
        return place.odds.needed_lead + LARGE_SURVEY_EXTRA_LEAD * (len(self.groups) >= LARGE_SURVEY_SCANS)

    def in_contention(self, places: Sequence[Place]) -> list[Place]:
        """The first place, and those that it does not clearly beat."""
        return [one for one in places if places[0].odds.lead_over(one.odds) < self.needed_lead(places[0])]

    def may_be_look_alike(self, places: Sequence[Place]) -> bool:
        """Where things move, every join is contradicted. One with many links is excused the usual amount."""
        best, rivals = places[0], [one.odds for one in places[1:] if one.shows_a_repeat]
        usual = np.median([link.odds.conflict.excess for link in self.tree] or [-np.inf])
        is_usual = best.odds.conflict.excess < usual + USUAL_EXCESS_SPREAD
        if is_usual and best.pair_count >= MANY_LINKS:
            return best.odds.may_be_look_alike(rivals, CLUTTERED_LOOK_ALIKE_RATIO)
        return best.odds.may_be_look_alike(rivals)

    def fits(self, place: Place, min_score: float = MIN_SCORE) -> bool:
        # An overlap that can slide or turn is held all the same if several others agree with it.
        sound = [
            link for link in place.links if link.can_be_believed or (link.is_loose and place.pair_count >= MANY_LINKS)
        ]
        if min_score == MIN_SCORE and len(self.groups) < LARGE_SURVEY_SCANS and any(link.is_good for link in sound):
            min_score = min(min_score, sound[0].odds.score - 1)  # as `register` would believe it
        return place.odds.score >= min_score and sum(link.result.overlap for link in sound) >= MIN_OVERLAP

    def join(self, moving: Ids, group: int, place: Place) -> None:
        self.poses[moving], self.groups[moving] = place.motion @ self.poses[moving], group
        self.tree.add(place.links[0])
        self.ties, self._ways = [*self.ties, place.links[0]], None

    def doubtful_scans(self) -> list[int]:
        """Those that fit another place in their group about as well as the one that they have."""
        found, sizes = [], np.bincount(self.groups)[self.groups]
        for scan in np.setdiff1d(np.flatnonzero(sizes >= MIN_TELLING_SCANS), list(self.held)).tolist():
            here, elsewhere = self.here_and_elsewhere(scan)
            if any(not here or here[0].lead_over(rival) < MIN_LEAD for rival in elsewhere):
                found.append(scan)
        return found

    def here_and_elsewhere(self, scan: int, ignored: Sequence[int] = ()) -> tuple[list[Odds], list[Odds]]:
        """The odds of a placed scan's own place, and of the others in its group."""
        here, elsewhere = list[Odds](), list[Odds]()
        for place in self.all_places(np.array([scan]), self.groups[scan], ignored):
            (elsewhere if self.is_elsewhere(scan, place) else here).append(place.odds)
        return here, elsewhere

    def is_elsewhere(self, scan: int, place: Place) -> bool:
        """Than where a placed scan is now."""
        moves = self.judge.spread_of(scan, (place.motion - np.eye(4)) @ self.poses[scan])
        return bool(moves > self.tolerances.other_place)

    def take_out(self, scans: Sequence[int]) -> None:
        self.suspects.update(scans)
        for scan in scans:
            self.detach(np.array([scan]))

    def detach(self, scans: Ids) -> None:
        """Cuts the ties between these scans and all others. What hung on them alone becomes a group of its own."""
        own = set(scans.tolist())
        ties = [link for link in self.ties if (link.source in own) == (link.target in own)]
        parts, old_tree, self.tree = DisjointSet(range(len(self.groups))), self.tree, set()
        for scan in self.held:
            parts.merge(scan, min(self.held))
        for link in sorted(ties, key=lambda link: (link not in old_tree, -link.odds.score)):
            if parts.merge(link.source, link.target):
                self.tree.add(link)
        self.groups = np.array([parts[scan] for scan in range(len(self.groups))])
        self.adopt(self.poses, ties)

    def _between(self, moving: Ids, staying: Ids) -> list[Link]:
        others = set(staying.tolist())
        return [link for scan in moving.tolist() for link in self._links_of[scan] if link.other_end(scan) in others]

    def _join_at(self, min_score: float) -> bool:
        """Goes through the links, the best first, and says whether it joined anything."""
        joined, asked = False, set()
        apart = [
            one
            for one in self.links
            if self.groups[one.source] != self.groups[one.target] and (one.can_be_believed or one.is_loose)
        ]
        for link in sorted(apart, key=lambda link: (-link.odds.score, -link.odds.support)):
            ends = int(self.groups[link.source]), int(self.groups[link.target])
            if ends[0] == ends[1] or frozenset(ends) in asked:
                continue
            asked.add(frozenset(ends))
            moving, staying = sorted(map(self.members, ends), key=lambda own: (self.is_held(own), len(own)))
            if len(staying) < MIN_TELLING_SCANS and self.suspects.intersection([*moving, *staying]):
                continue
            could_reach = min(FULL_SUPPORT, joint_support(self._between(moving, staying))) >= min_score
            if not ((could_reach or link.is_good) and self.is_clear(places := self.places(moving, staying), min_score)):
                continue
            if self.is_clear(places := self.with_repeats(moving, staying, places), min_score):
                self.join(moving, int(self.groups[staying[0]]), places[0])
                joined = True
        return joined

    def is_held(self, scans: Ids) -> bool:
        return bool(self.held) and self.groups[scans[0]] == self.main_group
