"""Which point in the scans is which listed point, by the distances between them."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dualreg_cy.core.geometry import Floats, Ids, angle_deg, lengths, move

DRIFT = 1.5e-3  # of a distance: a grid's scale factor, and what a chain of scans bends
NAMED_DRIFT = 0.01  # a name leaves no doubt which point is meant, so the adjustment can judge the rest
MAX_TRIANGLES, NEAR_POINTS = 2100, 8  # all triangles of 24 points; a longer list gives those of near neighbours
MAX_COMPARISONS = 1e9  # of distances, over all triangles
MAX_STARTS, GROWING_ROUNDS = 3000, 8
MIN_SIDE_REACHES = 5  # a smaller triangle fits anything
MAX_SLIP_M, MAX_HEIGHT_SLIP_M = 0.5, 2.5  # a target that was knocked, and a pole's height that was forgotten
MAX_CHANCE = 0.01  # how many matchings as good an unrelated list may be expected to give
UPRIGHT_DEG, SAME_TURN_DEG = 30.0, 5.0
LEVEL_PULL = 1e6  # toward upright, against the points' own: enough to leave no tilt
ANY_TARGET, UNSEEN = -1, -2
COMPETING_SHARE = 0.75  # where targets stand in rows, a hidden one or a spare one can put a shifted matching ahead


@dataclass(frozen=True)
class Matching:
    """One way to pair listed points with points in the scans."""

    pairs: dict[int, int]  # listed point → point in the scans
    motion: Floats  # from the scans to the list
    named: int  # how many of the pairs go by name

    @property
    def size(self) -> int:
        return len(set(self.pairs.values()))

    @property
    def is_upright(self) -> bool:
        return bool(self.motion[2, 2] > np.cos(np.radians(UPRIGHT_DEG)))

    def competes_with(self, best: "Matching") -> bool:
        """Tells whether this matching pairs nearly as many points as the best one."""
        return self.size >= min(best.size - 1, COMPETING_SHARE * best.size)

    def is_same_as(self, other: "Matching") -> bool:
        is_turned = angle_deg(self.motion @ np.linalg.inv(other.motion)) > SAME_TURN_DEG
        return len(self.pairs.items() & other.pairs.items()) >= 2 and not is_turned


@dataclass(frozen=True)
class Matcher:
    """Pairs a list's points with the scans' points, by growing matchings from triangles with equal sides."""

    listed: Floats
    reaches: Floats  # how far from its partner each listed point may lie, besides the drift
    partners: Ids  # of each listed point by its name, or ANY_TARGET, or UNSEEN
    points: Floats
    targets: Ids  # the points that have no name
    level: bool

    def matchings(self) -> list[Matching]:
        """Returns all distinct matchings that chance does not explain, the largest first."""
        found: list[Matching] = []
        corners, partners = self._starts()
        for start in range(len(corners)):
            pairs = dict(zip(corners[start].tolist(), partners[start].tolist(), strict=True))
            if not any(pairs.items() <= other.pairs.items() for other in found) and (grown := self._grown(pairs)):
                found.append(grown)
        kept: list[Matching] = []
        for one in sorted(filter(self._is_beyond_chance, found), key=lambda one: -one.size):
            if not any(one.is_same_as(other) for other in kept):
                kept.append(one)
        return kept

    @property
    def _drifts(self) -> Floats:
        return np.where(self.partners < 0, DRIFT, NAMED_DRIFT)

    def _triangles(self) -> Ids:
        """Returns the triples of listed points to start from: all of them, or in a long list those of neighbours."""
        named = np.flatnonzero(self.partners >= 0)
        most = int(np.clip(MAX_COMPARISONS / max(1, len(self.targets)) ** 2, MAX_TRIANGLES / 10, MAX_TRIANGLES))
        found = {(a, b, b) for a, b in combinations(named.tolist(), 2)} if self.level and len(named) == 2 else set()
        for members in (named, np.arange(len(self.listed) if len(self.targets) else 0)):
            if math.comb(len(members), 3) <= most:
                found.update(combinations(members.tolist(), 3))
                continue
            near = KDTree(self.listed[members]).query(self.listed[members], NEAR_POINTS + 1)[1]
            local = [(row[0], *others) for row in members[near].tolist() for others in combinations(row[1:], 2)]
            found.update(local[place] for place in np.random.default_rng(0).permutation(len(local))[:most])
        return np.array(sorted(found), int).reshape(-1, 3)

    def _starts(self) -> tuple[Ids, Ids]:
        """Returns triangles of the list, and for each a triangle in the scans with the same sides."""
        apart, drifts = cdist(self.points, self.points), self._drifts
        choices = [
            self.targets if own == ANY_TARGET else np.array([own] if own >= 0 else [], int) for own in self.partners
        ]
        fitting: dict[tuple[int, int], np.ndarray] = {}

        def fits(a: int, b: int) -> np.ndarray:
            side, reach = math.dist(self.listed[a], self.listed[b]), max(self.reaches[a], self.reaches[b])
            if a == b or side < MIN_SIDE_REACHES * reach:
                return np.full((len(choices[a]), len(choices[b])), a == b)
            if (found := fitting.get((a, b))) is None:
                found = np.abs(apart[choices[a]][:, choices[b]] - side) < reach + max(drifts[a], drifts[b]) * side
                if found.size * len(fitting) < MAX_COMPARISONS / 10:
                    fitting[a, b] = found
            return found

        starts = [np.empty((0, 6), int)]
        for a, b, c in self._triangles().tolist():
            first, second = np.nonzero(fits(a, b))
            if len(first):
                rows, third = np.nonzero(fits(a, c)[first] & fits(b, c)[second])
                partners = choices[a][first[rows]], choices[b][second[rows]], choices[c][third]
                starts.append(np.column_stack([np.tile([a, b, c], (len(rows), 1)), *partners]))
        joined = np.concatenate(starts)
        joined = joined[np.random.default_rng(0).permutation(len(joined))[:MAX_STARTS]]
        return joined[:, :3], joined[:, 3:]

    def _grown(self, pairs: dict[int, int]) -> Matching | None:
        """Alternates fitting a motion and pairing the points within reach, until the pairs stay the same."""
        for _ in range(GROWING_ROUNDS):
            before, pairs = pairs, self.pairs_at(self.motion_for(pairs), self.listed[list(pairs)].mean(axis=0))
            if len(pairs) < 2:
                return None
            if pairs == before:
                break
        return Matching(pairs, self.motion_for(pairs), int((self.partners[list(pairs)] >= 0).sum()))

    def pairs_at(self, motion: Floats, middle: Floats) -> dict[int, int]:
        """Pairs each listed point with its partner if that is within reach, which grows away from `middle`."""
        back, partners = move(self.listed, np.linalg.inv(motion)), self.partners.copy()
        if len(self.targets) and (nameless := partners == ANY_TARGET).any():
            partners[nameless] = self.targets[cdist(back[nameless], self.points[self.targets]).argmin(axis=1)]
        limits = self.reaches + self._drifts * lengths(self.listed - middle)
        near = np.flatnonzero((lengths(self.points[np.maximum(partners, 0)] - back) < limits) & (partners >= 0))
        return dict(zip(near.tolist(), partners[near].tolist(), strict=True))

    def near_misses(self, pairs: dict[int, int]) -> dict[int, int]:
        """Pairs the listed points that are out of reach but can mean only one partner. Both must be in one frame."""
        spare, found = np.setdiff1d(self.targets, list(pairs.values())), {}
        for number in set(range(len(self.listed))) - pairs.keys():
            offsets = self.points[spare] - self.listed[number]
            is_above = (lengths(offsets[:, :2]) < 2 * self.reaches[number]) & (
                np.abs(offsets[:, 2]) < MAX_HEIGHT_SLIP_M
            )
            near = spare[is_above | (lengths(offsets) < MAX_SLIP_M)]
            if self.partners[number] >= 0 or (self.partners[number] == ANY_TARGET and len(near) == 1):
                found[number] = int(self.partners[number] if self.partners[number] >= 0 else near[0])
        return found

    def motion_for(self, pairs: dict[int, int]) -> Floats:
        """Fits the motion by Kabsch's method. A slight pull toward upright settles the roll about collinear points."""
        listed, seen = self.listed[list(pairs)], self.points[list(pairs.values())]
        weights = 1 / self.reaches[list(pairs)] ** 2
        middles = [np.average(points, axis=0, weights=weights) for points in (listed, seen)]
        products = (listed - middles[0]).T * weights @ (seen - middles[1])
        # Levelled scans must not tilt to meet a station whose antenna height was forgotten.
        pull = LEVEL_PULL * np.abs(products).max() if self.level and (self.partners[list(pairs)] >= 0).all() else 1
        left, _, right = np.linalg.svd(products + np.diag([0, 0, max(1, pull)]))
        motion = np.eye(4)
        motion[:3, :3] = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        motion[:3, 3] = middles[0] - motion[:3, :3] @ middles[1]
        return motion

    def _is_beyond_chance(self, one: Matching) -> bool:
        """Tells whether names settle a matching, or an unrelated list would seldom give one as large."""
        if one.named >= (2 if self.level else 3) and one.named > (self.partners >= 0).sum() / 2:
            return True
        if one.size < 3 or one.named == one.size:
            return False
        # Two points fix a motion. Each further one must fall on a target, of those scattered over the site's plan.
        offsets = self.points - self.points.mean(axis=0)
        length, width = np.maximum(1, np.ptp(offsets @ np.linalg.svd(offsets, full_matrices=False)[2][:2].T, axis=0))
        own, count = self.listed[list(one.pairs)], len(self.points)
        reach = np.median(self.reaches[list(one.pairs)] + DRIFT * lengths(own - own.mean(axis=0)))
        starts = math.log(math.comb(len(self.listed), one.size)) + math.log(count**2 * 4 * reach / length)
        return starts + (one.size - 2) * math.log(count * np.pi * reach**2 / (length * width)) < math.log(MAX_CHANCE)
