"""The places that some scans could have among others, each judged against every scan near it, linked or not."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Flags, Floats, Ids, inverses, lengths, move
from dualreg_cy.features.view import PROBES, QUICK_PROBES, View
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict, free_space_margin
from dualreg_cy.pairwise.score.odds import FULL_SUPPORT, REPEATING_SUPPORT, Odds

from .links import FitArrays, Link
from .tolerances import Tolerances, Ways

MAX_PLACES = 8
MAX_REPEATED_PLACES = 16
# Of what is seen of a scan at its best place. A place that hardly any scan saw contradicts nothing, and proves nothing.
MIN_SEEN_RATIO, FULL_SEEN_RATIO, SUPPORT_PER_UNSEEN = 0.25, 0.55, 5.0
NEAR_SCANS = 8  # for one scan; a group shares NEAR_PAIRS among its scans
NEAR_PAIRS = 48
# Scans that share one look-alike corner all make the same mistake, so further links add less, and only a few.
FURTHER_LINKS, FURTHER_LINK_SHARE, IDLE_SUPPORT = 2, 0.5, 4.0
ENOUGH_IN_EMPTY_SPACE = 40  # on each side, of the quick probes; counting all would change little
POSE_KEY_STEPS = 500  # to a voxel and to a radian: poses closer than this have the same sightings


@dataclass(frozen=True)
class Place:
    motion: Floats  # from the moving scans' frame to the others'
    links: list[Link]  # that back it, the best first. None do if only a repeat in the building suggests it
    odds: Odds
    beside: int  # the scan that sees the most of it
    seen_share: float  # of a moving scan, by that one

    @property
    def pair_count(self) -> int:
        return len({(link.source, link.target) for link in self.links})

    @property
    def shows_a_repeat(self) -> bool:
        """Many weak links that agree do not make the site look like itself."""
        return any(link.odds.support >= REPEATING_SUPPORT for link in self.links)


@dataclass(frozen=True)
class _Proposal:
    """Where one link would put the moving scans."""

    motion: Floats
    poses: Floats
    way: Floats  # of each scan from that link
    backs: Flags  # the links that give the same place
    backing: list[Link]  # those, that link first
    agreeing_pairs: int  # whose links would close a loop there


def joint_support(links: Sequence[Link]) -> float:
    best = {(link.source, link.target): link.odds.support for link in sorted(links, key=lambda one: one.odds.support)}
    first, *further = sorted(best.values(), reverse=True)[: 1 + FURTHER_LINKS]
    return first + FURTHER_LINK_SHARE * sum(max(0.0, support - IDLE_SUPPORT) for support in further)


class Judge:
    """Holds each scan's view, and remembers what each pair saw of each other."""

    def __init__(self, views: Sequence[View]) -> None:
        self._views = views
        self._stations = np.array([[*view.position, 1] for view in views])
        points = [np.column_stack([own, np.ones(len(own))]) for own in (view.probes[:QUICK_PROBES] for view in views)]
        self._moments = [own.T @ own / len(own) for own in points]
        self._seen: dict[tuple[int, int, int, bytes], Ids] = {}

    def stations(self, poses: Floats, scans: Ids) -> Floats:
        return (poses[scans] @ self._stations[scans, :, None])[:, :3, 0]

    def spread_of(self, scan: int, change: Floats) -> Floats:
        """The RMS distance between where two poses put a scan's points, from the poses' difference."""
        return np.sqrt(np.abs(np.sum(change @ self._moments[scan] * change, axis=(-1, -2))))

    def places(
        self, moving: Ids, staying: Ids, links: Sequence[Link], poses: Floats, ways: Ways, tolerances: Tolerances
    ) -> list[Place]:
        """Those that the links between the two sets of scans give, the best first."""
        links, found = sorted(links, key=lambda link: -link.odds.score), list[Place]()
        ends, fits = np.array([(link.source, link.target) for link in links]), FitArrays.of(links)
        left = np.ones(len(links), bool)

        def by(lead: Link) -> _Proposal:
            own = lead.end_among(moving)
            motion = poses[lead.other_end(own)] @ lead.pose_from(own) @ np.linalg.inv(poses[own])
            moved, way = poses.copy(), ways.from_scan(lead.other_end(own)).copy()
            moved[moving], way[moving] = motion @ poses[moving], ways.from_scan(own)[moving]
            gaps, loops = fits.gaps(inverses(moved[ends[:, 1]]) @ moved[ends[:, 0]]), way[ends].sum(axis=1)
            backs = left & (gaps < tolerances.same_place(loops))
            agreeing = {*map(tuple, ends[backs & (gaps < tolerances.loop_limit(loops + 2 * fits.radii))].tolist())}
            backing = sorted((links[number] for number in np.flatnonzero(backs)), key=lambda link: link is not lead)
            return _Proposal(motion, moved, way, backs, backing, len(agreeing))

        def judged(one: _Proposal) -> Place:
            contradiction, beside, share = self.look(moving, staying, one.poses, one.way, tolerances, one.backing[0])
            return Place(one.motion, one.backing, Odds(joint_support(one.backing), contradiction), beside, share)

        while left.any() and len(found) < MAX_PLACES:
            place = judged(one := by(lead := links[left.argmax()]))
            others = [link for link in one.backing if (link.source, link.target) != (lead.source, lead.target)]
            # The best link may have slipped a little. The scans must show it: in noise, weak links agree by chance.
            if one.agreeing_pairs == 1 and len(others) > 1 and place.odds.conflict.is_two_sided:
                rival = judged(second) if (second := by(others[0])).agreeing_pairs > 1 else place
                is_clear = rival.odds.lead_over(place.odds) >= rival.odds.needed_lead
                if is_clear and not rival.odds.conflict.is_two_sided:
                    place, left = rival, left & ~second.backs
            left &= ~one.backs
            found.append(place)
        return sorted(found, key=lambda place: -place.odds.score)

    def repeated(
        self,
        moving: Ids,
        staying: Ids,
        known: list[Place],
        motions: Iterable[Floats],
        poses: Floats,
        tolerances: Tolerances,
    ) -> list[Place]:
        """Further places, with no links. Each has the first known one's support, if about as much of it is seen."""
        best, own, found = known[0], int(moving[0]), list[Place]()
        tried = np.array([place.motion for place in known])
        for motion in motions:
            if len(tried) >= len(known) + MAX_REPEATED_PLACES:
                break
            if self.spread_of(own, (tried - motion) @ poses[own]).min() < tolerances.other_place:
                continue
            tried, moved, way = np.concatenate([tried, motion[None]]), poses.copy(), np.zeros(len(poses))
            moved[moving] = motion @ poses[moving]
            way[moving] = lengths(((motion - best.motion) @ poses[moving])[:, :3, 3])
            contradiction, beside, share = self.look(moving, staying, moved, way, tolerances)
            if share > MIN_SEEN_RATIO * best.seen_share:
                unseen = max(0.0, np.log(FULL_SEEN_RATIO * best.seen_share / share + 1e-9))
                support = min(best.odds.support, FULL_SUPPORT) - SUPPORT_PER_UNSEEN * unseen
                found.append(Place(motion, [], Odds(support, contradiction), beside, share))
        return found

    def look(
        self, moving: Ids, staying: Ids, poses: Floats, way: Floats, tolerances: Tolerances, link: Link | None = None
    ) -> tuple[FreeSpaceConflict, int, float]:
        """At these poses: the contradiction, and the staying scan that sees the largest share of a moving one.

        `way` is each scan's distance by links from where the two sets are tied, over which poses drift.
        """
        pairs = self._near_pairs(moving, staying, poses)
        if link:
            own = link.end_among(moving)
            pairs.append((own, link.other_end(own)))
        pairs = list(dict.fromkeys(pairs))
        movers, others = np.transpose(pairs)
        margins = free_space_margin(tolerances.noise, tolerances.voxel) + tolerances.drift(way[movers] + way[others])
        relative = inverses(poses[others]) @ poses[movers]
        for most in (QUICK_PROBES, PROBES):
            seen = self._sightings(pairs, relative, margins, most, tolerances.voxel)
            if seen[..., 0].sum(axis=0).min() >= ENOUGH_IN_EMPTY_SPACE:
                break
        # Guessed viewpoints count only where no evident one has anything to say.
        evident = np.array([(self._views[b].is_evident, self._views[a].is_evident) for a, b in pairs])
        has_evident = (seen.sum(axis=2) * evident).sum(axis=0) > seen.sum(axis=(0, 2)) / NEAR_SCANS
        total = (seen * (evident | ~has_evident)[..., None]).sum(axis=0)
        sides = bool(has_evident[0]), bool(has_evident[1])
        shares = seen[:, 0, 1] / [min(most, len(self._views[a].probes)) for a, _ in pairs]
        moved_share = max(self._views[scan].moved_share for scan in pairs[shares.argmax()])
        contradiction = FreeSpaceConflict.from_counts(total, sides, tolerances.noise / tolerances.voxel, moved_share)
        return contradiction, pairs[shares.argmax()][1], float(shares.max())

    def shared_view(self, link: Link, tolerances: Tolerances) -> float:
        """The lesser of the shares of the link's two scans that the other one saw too."""
        margins = np.array([free_space_margin(tolerances.noise, tolerances.voxel)])
        ends = link.source, link.target
        seen = self._sightings([ends], link.fit.pose[None], margins, QUICK_PROBES, tolerances.voxel)[0, :, 1]
        return float((seen / [len(self._views[end].probes[:QUICK_PROBES]) for end in ends]).min())

    def is_outdoors(self, link: Link) -> bool:
        return self._views[link.source].is_outdoors and self._views[link.target].is_outdoors

    def station_gap(self, link: Link) -> float:
        """The distance between the link's two scanners, in ranges to their nearest surroundings."""
        source, target = self._views[link.source], self._views[link.target]
        return float(lengths(move(source.position, link.fit.pose) - target.position)) / source.near_range

    def _near_pairs(self, moving: Ids, staying: Ids, poses: Floats) -> list[tuple[int, int]]:
        apart = lengths(self.stations(poses, moving)[:, None] - self.stations(poses, staying))
        rows = np.argsort(apart.min(axis=1), kind="stable")[: NEAR_PAIRS // 2]
        nearest = np.argsort(apart[rows], axis=1, kind="stable")[:, : min(NEAR_SCANS, NEAR_PAIRS // len(rows))]
        return [
            (int(moving[row]), int(other)) for row, own in zip(rows, nearest, strict=True) for other in staying[own]
        ]

    def _sightings(self, pairs: list[tuple[int, int]], poses: Floats, margins: Floats, most: int, voxel: float) -> Ids:
        lengths_in_voxels = np.column_stack([poses[:, :3, 3], margins]) / voxel
        keys = np.rint(np.column_stack([poses[:, :3, :3].reshape(-1, 9), lengths_in_voxels]) * POSE_KEY_STEPS).astype(
            np.int64
        )
        found = []
        for (source, target), pose, back, margin, rounded in zip(
            pairs, poses[:, None], inverses(poses)[:, None], margins.tolist(), keys, strict=True
        ):
            if (key := (source, target, most, rounded.tobytes())) not in self._seen:
                ours, theirs = self._views[source], self._views[target]
                counts = theirs.count(ours.probes[:most], pose, margin), ours.count(theirs.probes[:most], back, margin)
                self._seen[key] = np.concatenate(counts)
            found.append(self._seen[key])
        return np.array(found)
