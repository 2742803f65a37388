"""Which pairs to try, so that the work grows about linearly with the scans."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy.core.geometry import Flags, Floats, Ids, evenly, move, singles

from .layout import Layout
from .links import Link, Pair, ordered
from .loops import neighbours_by
from .network import Network
from .signature import Signature

EVERY_PAIR_UP_TO = 8  # scans: 28 pairs
ALIKE_PER_SCAN = 2
NEARBY_PER_SCAN = 12
OVERLAPPING_PER_SCAN = 4
MIN_PREDICTED_OVERLAP = 0.2
CLOSING_PER_SCAN = 3
LEADING_LINKS = 2  # both sides of a tie
CONFIRMING_PER_END = 2
OVERLAP_REACH_VOXELS = 2.5
OVERLAP_PROBES = 150
SCANS_PER_JOINING_SHARE = 3
DETOUR = 6  # two scans this many times farther apart by links than by air would close a new loop


def alike_pairs(likeness: Floats, scans: Collection[int]) -> set[Pair]:
    """Pairs each of the scans with those most like it, or in a small survey with all."""
    most = len(likeness) - 1 if len(likeness) <= EVERY_PAIR_UP_TO else ALIKE_PER_SCAN
    return {ordered(scan, other) for scan in scans for other in np.argsort(-likeness[scan], kind="stable")[:most]}


def overlapping_pairs(
    network: Network, signatures: list[Signature], scans: Iterable[int], voxel: float
) -> tuple[set[Pair], set[Pair]]:
    """Returns each scan with those that it overlaps most at the poses so far, and pairs that would close new loops."""
    outlines = [signature.outline for signature in signatures]
    centres = np.array(
        [move(outline.mean(axis=0), pose) for outline, pose in zip(outlines, network.poses, strict=True)]
    )
    members = {group: np.flatnonzero(network.groups == group) for group in np.unique(network.groups)}
    trees = {group: KDTree(centres[own]) for group, own in members.items() if len(own) > 1}
    index_of = cache(lambda scan: PointIndex(outlines[scan], 1))

    @cache
    def share(pair: Pair, drift: float = 0) -> float:
        return max(share_of(*pair, drift), share_of(*pair[::-1], drift))

    def share_of(mover: int, other: int, drift: float) -> float:
        probes = outlines[mover][evenly(len(outlines[mover]), OVERLAP_PROBES)]
        moved = singles(move(probes, np.linalg.solve(network.poses[other], network.poses[mover])))
        return float((index_of(other).nearest(moved, OVERLAP_REACH_VOXELS * voxel + drift, 1)[0] >= 0).mean())

    overlapping: set[Pair] = set()
    closing: set[Pair] = set()
    for scan in (scan for scan in scans if network.groups[scan] in trees):
        own, ways = members[network.groups[scan]], network.ways.from_scan(scan)
        distances, nearest = trees[network.groups[scan]].query(centres[scan], min(len(own), NEARBY_PER_SCAN + 1))
        near = {
            ordered(scan, other): (ways[other], apart)
            for other, apart in zip(own[nearest], distances, strict=True)
            if other != scan
        }
        ranked = sorted(near, key=share, reverse=True)[:OVERLAPPING_PER_SCAN]
        overlapping |= {pair for pair in ranked if share(pair) > MIN_PREDICTED_OVERLAP}
        detours = [
            (pair, network.tolerances.drift(way))
            for pair, (way, apart) in near.items()
            if DETOUR * (apart + voxel) < way
        ]
        closing |= set(
            [pair for pair, drift in detours if share(pair, drift) > MIN_PREDICTED_OVERLAP][:CLOSING_PER_SCAN]
        )
    return overlapping, closing


def confirming_pairs(layout: Layout) -> set[Pair]:
    """Returns the pairs that would close a triangle with one of the best links out of a group."""
    inside, groups, scores = neighbours_by(layout.ties), layout.groups, layout.scorer.scores
    between = [link for link in layout.links if groups[link.source] != groups[link.target] and link.can_be_believed]
    leading: dict[int, list[Link]] = defaultdict(list)
    for link in sorted(between, key=lambda link: -scores[link]):
        for end in (link.source, link.target):
            leading[groups[end]].append(link)
    return {
        ordered(end, mate)
        for own in leading.values()
        for link in own[:LEADING_LINKS]
        for end, other in ((link.source, link.target), (link.target, link.source))
        for mate in sorted(inside[other], key=lambda mate: -inside[other][mate].result.overlap)[:CONFIRMING_PER_END]
    }


def joining_pairs(likeness: Floats, groups: Ids, allowed: Flags, per_group: int) -> set[Pair]:
    """Returns, for each group but the largest, its most promising allowed pairs with other groups."""
    labels, sizes = np.unique(groups, return_counts=True)
    found = set()
    for label in np.delete(labels, sizes.argmax()):
        own = np.flatnonzero(groups == label)
        promise = np.where(allowed[own] & (groups != label), likeness[own], -np.inf)
        # A long group touches the next with its ends, which are not its most typical scans, so it gets more tries.
        tries = per_group * max(1, len(own) // SCANS_PER_JOINING_SHARE)
        best = np.argsort(-promise, axis=None, kind="stable")[:tries]
        rows, others = np.unravel_index(best[promise.flat[best] > -np.inf], promise.shape)
        found |= {ordered(scan, other) for scan, other in zip(own[rows], others, strict=True)}
    return found
