"""What a survey's own links say of how well a true place fits, and of how well a wrong one can.

At most one pose of a pair is true, so its other poses are *decoys*: links that are known to be wrong. Each scan's
surest link stands for the true ones.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.geometry import Floats, inverses
from dualreg_cy.features.view import View
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict
from dualreg_cy.pairwise.score.odds import FULL_SUPPORT

from .links import FitArrays, Link
from .options import OPTIONS

CONTENDING_SCORE_GAP = 3.0  # a link this far behind its scan's best may still be the true one
PRIOR_LINKS = 4  # what a survey's links show counts for half once there are this many
MIN_OFFSET_SPREAD = 0.3  # of the logarithm; true links differ by this much in their overlaps alone
TAIL_DEGREES = 6  # of Student's t, so that no offset rules a place out by itself
USUAL_CONFLICT_QUANTILES = (0.5, 0.75)  # for the cleaner side of a link and the other, which has the passers-by


@dataclass(frozen=True)
class Levels:
    true_offset: float = 0.0  # the logarithm of the flat offsets over the scans' noise, in true links
    separation: float = 0.0  # how much higher it is in decoys
    spread: float = 1.0
    usual_conflict: tuple[float, float] = (0.0, 0.0)  # the shares in free space that true links have
    views: Sequence[View] = ()

    def offset_of(self, link: Link) -> float | None:
        """Returns the logarithm of a link's flat offsets, over those of the true links."""
        if not link.result.offsets:
            return None
        noise = math.hypot(self.views[link.source].noise, self.views[link.target].noise)
        return math.log(max(link.result.offsets.rms, 1e-3 * noise, 1e-30) / (noise or 1)) - self.true_offset

    def offset_penalty(self, link: Link) -> float:
        """Returns the log-odds that a link loses for a decoy's offsets. One that has none counts as halfway."""
        offset = self.offset_of(link)
        at = self.separation / 2 if offset is None else min(max(offset, 0.0), self.separation)
        return self._for_decoy(at) - self._for_decoy(0.0)

    def _for_decoy(self, offset: float) -> float:
        true, decoy = (1 + (gap / self.spread) ** 2 / TAIL_DEGREES for gap in (offset, offset - self.separation))
        return (TAIL_DEGREES + 1) / 2 * math.log(true / decoy)

    def score(self, support: float, conflict: FreeSpaceConflict, links: Sequence[Link]) -> float:
        """Returns what the scans themselves say of a place, which the `links` back."""
        offsets = sum(map(self.offset_penalty, links)) / len(links)
        return min(support, FULL_SUPPORT) - float(conflict.penalty_among_moving_things(self.usual_conflict)) - offsets

    def link_scores(self, links: Sequence[Link]) -> dict[Link, float]:
        """Returns each link's `score` as a place of its own."""
        conflicts = FreeSpaceConflict.stacked([link.odds.conflict for link in links]).penalty_among_moving_things(
            self.usual_conflict
        )
        return {
            link: min(link.odds.support, FULL_SUPPORT) - conflict - self.offset_penalty(link)
            for link, conflict in zip(links, conflicts.tolist(), strict=True)
        }


def surest_links(links: Sequence[Link], levels: Levels) -> list[Link]:
    """Returns for each scan, of its links that score about as well as its best, the one with the least offsets."""
    own, found = defaultdict[int, list[Link]](list), dict[Link, None]()
    for link in links:
        if link.odds.support >= OPTIONS.sure_score and not link.result.is_loose:
            own[link.source].append(link)
            own[link.target].append(link)
    for candidates in own.values():
        least = max(link.odds.score for link in candidates) - CONTENDING_SCORE_GAP
        offsets = {link: levels.offset_of(link) for link in candidates if link.odds.score >= least}
        found[min(offsets, key=lambda one: (offsets[one] is None, offsets[one] or 0, -one.odds.score))] = None
    return list(found)


def learn_levels(
    surest: Sequence[Link], confirmed: Sequence[Link], decoys: Sequence[Link], views: Sequence[View]
) -> Levels:
    levels = Levels(views=views)
    if surest:
        # The surest links were chosen for their low conflict, so those that the layout confirms count too.
        sample = dict.fromkeys([*surest, *(link for link in confirmed if link.odds.support >= OPTIONS.sure_score)])
        shares = np.sort([link.odds.conflict.shares for link in sample], axis=1)
        usual = np.quantile(shares, USUAL_CONFLICT_QUANTILES, axis=0).diagonal() * _weight(len(surest) - 1) ** 2
        levels = replace(levels, usual_conflict=(float(usual[0]), float(usual[1])))
    supported = [link for link in decoys if link.odds.support >= OPTIONS.sure_score]
    true, wrong = ([x for x in map(levels.offset_of, links) if x is not None] for links in (surest, supported))
    if not true:
        return levels
    levels = replace(levels, true_offset=float(np.median(true)))
    if not wrong:
        return levels
    spread = max(MIN_OFFSET_SPREAD, _spread(true), _spread(wrong)) / _weight(len(wrong))
    return replace(levels, separation=max(0.0, float(np.median(wrong)) - levels.true_offset), spread=spread)


def _weight(count: int) -> float:
    return count / (count + PRIOR_LINKS)


def _spread(values: Sequence[float]) -> float:
    return 1.4826 * float(np.median(np.abs(np.array(values) - np.median(values))))


def second_poses(links: Sequence[Link], scores: Sequence[float], apart: float) -> list[Link]:
    """Returns each pair's poses other than its best, once each. Poses that differ by less than `apart` are the same."""
    links = [links[n] for n in sorted(range(len(links)), key=lambda n: (links[n].pair, -scores[n]))]
    fits, pairs = FitArrays.of(links), np.reshape([link.pair for link in links], (-1, 2))
    poses, (has_better, is_repeat) = inverses(fits.source_from_target), np.zeros((2, len(links)), bool)
    for ahead in range(1, len(links)):
        if not (same_pair := (pairs == np.roll(pairs, ahead, 0)).all(axis=1) & (np.arange(len(links)) >= ahead)).any():
            break
        has_better |= same_pair
        is_repeat |= same_pair & (fits.gaps(np.roll(poses, ahead, 0)) < apart)
    return [links[n] for n in np.flatnonzero(has_better & ~is_repeat).tolist()]


def lead_over_look_alikes(score: float, decoy_scores: Floats, scans: int) -> float:
    """Returns the log-odds that a place is no look-alike, from how many decoys a scan has that fit about as well."""
    return -float(np.log(np.exp(np.minimum(decoy_scores - score, 0)).sum() / scans + 1e-9))
