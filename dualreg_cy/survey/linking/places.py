"""The one score: the log-odds that some scans are at a place among others, and whether that place beats all others."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, inverses
from dualreg_cy.pairwise.score.free_space import NO_CONFLICT, FreeSpaceConflict
from dualreg_cy.pairwise.verdict import MIN_OVERLAP

from .free_space import FreeSpace
from .levels import Levels, lead_over_look_alikes, learn_levels, second_poses, surest_links
from .links import FitArrays, Link, Pair, gaps_at
from .options import OPTIONS
from .priors import Move, Priors
from .problem import Problem
from .tolerances import Tolerances, Ways

MAX_PLACES = 12
BENDING_DRIFTS = 4  # a chain of weak links that no loop has straightened bends by more than it drifts
SLIPPED_SHARE = 1 / 3  # of the distance within which two poses are one place
# Scans that share one look-alike corner all make the same mistake. So n equal links add only this times log n.
POOLING_LOG_ODDS = 2.0
COUNTED_LINKS = 3  # the best supported, whose flat offsets count


@dataclass(frozen=True)
class Place:
    move: Move
    beside: int  # the scan that sees the most of it
    conflict: FreeSpaceConflict
    evidence: float  # the log-odds from the scans themselves: surfaces, free space and flat offsets
    prior: float  # the log-odds from all else that is known
    order_prior: float  # the part of that which comes from the order of capture
    lead_over_look_alikes: float  # without the priors
    is_allowed: bool  # by the user's limit on moves

    @property
    def links(self) -> Sequence[Link]:
        return self.move.links

    @property
    def score(self) -> float:
        return self.evidence + self.prior

    @property
    def fits(self) -> bool:
        """The place beats a fit by chance, and enough overlap holds it. Links that can slide hold nothing."""
        sound = [link for link in self.links if link.can_be_believed]
        beats_chance = self.evidence >= OPTIONS.chance_score + OPTIONS.margin
        return beats_chance and self.is_allowed and sum(link.result.overlap for link in sound) >= MIN_OVERLAP

    @property
    def may_be_look_alike(self) -> bool:
        return self.lead_over_look_alikes + self.prior < OPTIONS.margin

    def without_order(self) -> "Place":
        return replace(self, prior=self.prior - self.order_prior, order_prior=0.0)


def in_contention(places: Sequence[Place]) -> list[Place]:
    """Returns the first of some places, and those that it does not beat by the margin."""
    return [one for one in places if places[0].score - one.score < OPTIONS.margin]


def has_no_rival(places: Sequence[Place]) -> bool:
    """Tells whether the first place beats the others on offer, and a fit by chance."""
    return len(in_contention(places)) == 1 and places[0].fits


def is_decided(places: Sequence[Place]) -> bool:
    """Tells whether the first place also beats a look-alike that no scan shows."""
    return has_no_rival(places) and not places[0].may_be_look_alike


class Scorer:
    """Scores places by what a survey's links have shown so far."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.priors, self._free_space = problem, Priors.of(problem), FreeSpace(problem.views)
        self._origins = np.array([[*view.position, 1] for view in problem.views])
        self.learn([], [], [])

    def learn(self, links: Sequence[Link], confirmed: Sequence[Link], refuted: Sequence[Link]) -> None:
        """Takes the levels and the priors' measures from the `links`, of which the layout confirms and refutes some."""
        views, found = self.problem.views, [link for link in links if link.effort != "closing"]
        self.tolerances = Tolerances.from_links(links, self.problem.voxel)
        on_tripods = (one for one in found if self.priors.set_up.on_tripod[list(one.pair)].all())
        beside = [one for one in on_tripods if self.priors.set_up.are_beside(*one.pair, one.station_distance(views))]
        known_wrong, apart = dict.fromkeys([*refuted, *beside]), self.tolerances.other_place
        surest = surest_links([link for link in found if link not in known_wrong], Levels(views=views))
        decoys = [*known_wrong, *second_poses(found, [link.odds.score for link in found], apart)]
        self.levels = learn_levels(surest, confirmed, decoys, views)
        self.scores = self.levels.link_scores(links)
        seconds = second_poses(found, [self.scores[link] for link in found], apart)
        handicaps = dict.fromkeys(seconds, OPTIONS.decoy_handicap) | dict.fromkeys(known_wrong, 0.0)
        self.decoys = {link: self.scores[link] + handicap for link, handicap in handicaps.items()}
        self.decoy_scores = np.array(list(self.decoys.values()))
        ranked = sorted(found, key=self.scores.__getitem__, reverse=True)
        for prior in self.priors.all:
            prior.learn([link for link in ranked if self.scores[link] >= OPTIONS.chance_score + OPTIONS.margin], surest)
        self._links_of = defaultdict[int, list[Link]](list)
        for link in ranked:
            self._links_of[link.source].append(link)
            self._links_of[link.target].append(link)

    def stations(self, poses: Floats) -> Floats:
        return (poses @ self._origins[..., None])[:, :3, 0]

    def between(self, moving: Ids, staying: Ids) -> list[Link]:
        """Returns the links from one set of scans to another, the best first."""
        others = set(staying.tolist())
        found = (link for scan in moving.tolist() for link in self._links_of[scan] if link.other_end(scan) in others)
        return sorted(found, key=self.scores.__getitem__, reverse=True)

    def places(
        self, moving: Ids, staying: Ids, links: Sequence[Link], poses: Floats, ways: Ways, is_held: bool, every: bool
    ) -> list[Place]:
        """Returns the places that the `links` give, the best first. Unless `every`, hopeless ones are left out."""
        proposals, found = self._proposals(moving, staying, links, poses, ways, is_held), list[Place]()
        for bound, moves in sorted(proposals, key=lambda one: -one[0])[:MAX_PLACES]:
            if found and not every and bound < max(place.score for place in found) - OPTIONS.margin:
                break
            found.append(max(map(self._place, moves), key=lambda place: place.score))
        found.sort(key=lambda place: -place.score)
        return found[:1] + [other for other in found[1:] if not self._is_only_bent(found[0].move, other.links[0])]

    def _is_only_bent(self, move: Move, link: Link) -> bool:
        """Tells whether a link may be true together with a move, if the links between the two have bent a group."""
        way = BENDING_DRIFTS * (move.ways[link.source] + move.ways[link.target])
        return bool(gaps_at(move.poses, [link])[0] < self.tolerances.same_place(way))

    def _place(self, move: Move) -> Place:
        conflict, beside = self._free_space.conflict(move, self.tolerances)
        evidence = self._evidence(move.links, conflict)
        # A look-alike gathers many links too, so a place meets the decoys with its best link alone. The conflict that
        # further scans add counts half, since it may only be drift.
        alone = max(self.scores[link] for link in move.links)
        lead = lead_over_look_alikes(min(alone, (evidence + alone) / 2), self.decoy_scores, len(move.poses))
        priors, order = self.priors.log_odds(move), self.priors.order.log_odds(move)
        is_allowed = not self.priors.limit or self.priors.limit.allows(move)
        return Place(move, beside, conflict, evidence, priors, order, lead, is_allowed)

    def _evidence(self, links: Sequence[Link], conflict: FreeSpaceConflict) -> float:
        counted = sorted(links, key=lambda link: -link.odds.support)
        supports = np.array([link.odds.support for link in counted]) / POOLING_LOG_ODDS
        support = POOLING_LOG_ODDS * float(np.logaddexp.reduce(supports))
        return self.levels.score(support, conflict, counted[:COUNTED_LINKS])

    def _proposals(
        self, moving: Ids, staying: Ids, links: Sequence[Link], poses: Floats, ways: Ways, is_held: bool
    ) -> list[tuple[float, list[Move]]]:
        """Sorts links into the places that they give, each with the most that it could score."""
        ends, fits = np.array([link.pair for link in links]), FitArrays.of(links)
        left, found = np.ones(len(links), bool), list[tuple[float, list[Move]]]()

        def move_by(lead: Link) -> Move:
            own = lead.end_among(moving)
            motion = poses[lead.other_end(own)] @ lead.pose_from(own) @ np.linalg.inv(poses[own])
            moved, way = poses.copy(), ways.from_scan(lead.other_end(own)).copy()
            moved[moving], way[moving] = motion @ poses[moving], ways.from_scan(own)[moving]
            return Move(moving, staying, is_held, motion, moved, self.stations(moved), way, [lead])

        while left.any() and len(found) < 2 * MAX_PLACES:
            move = move_by(links[first := int(left.argmax())])
            gaps = fits.gaps(inverses(move.poses[ends[:, 1]]) @ move.poses[ends[:, 0]])
            gaps /= self.tolerances.same_place(move.ways[ends].sum(axis=1))
            gaps[first] = 0
            backing: dict[Pair, int] = {}
            for number in np.flatnonzero(left & (gaps < 1)).tolist():
                backing.setdefault(links[number].pair, number)
            left &= gaps >= 1
            own = [links[number] for number in backing.values()]
            # The best link may have slipped a little, so the first that differs from it gets a turn too.
            others = [links[number] for number in backing.values() if gaps[number] > SLIPPED_SHARE][:1]
            moves = [replace(move_by(lead), links=list(dict.fromkeys([lead, *own]))) for lead in others]
            moves.insert(0, replace(move, links=own))
            found.append((self._evidence(own, NO_CONFLICT) + self.priors.log_odds(moves[0]), moves))
        return found
