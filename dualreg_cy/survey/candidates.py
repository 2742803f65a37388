"""Which pairs to try, so that the work grows about linearly with the scans."""

from collections.abc import Collection, Iterable

import numpy as np
from scipy.spatial import KDTree

from .._kernels.index import PointIndex
from ..geometry import Floats, lengths, move, singles
from .network import Network
from .signature import Signature

Pair = tuple[int, int]

EVERY_PAIR_UP_TO = 8  # scans: 28 pairs
ALIKE_PER_SCAN = 2
ARRIVING_PER_SCAN = 2
NEARBY_PER_SCAN = 12
OVERLAPPING_PER_SCAN = 4
MIN_PREDICTED_OVERLAP = 0.2
OVERLAP_REACH_VOXELS = 2.5
OVERLAP_PROBES = 200
DETOUR = 4  # two scans this many times farther apart by links than by air would close a new loop


def ordered(a: int, b: int) -> Pair:
    return (int(a), int(b)) if a < b else (int(b), int(a))


def first_pairs(likeness: Floats, signatures: list[Signature], arrivals: Floats, new: Collection[int]) -> set[Pair]:
    """For each new scan: those most like it, and those nearest to where its file already puts it."""
    count = len(likeness)
    most = count - 1 if count <= EVERY_PAIR_UP_TO else ALIKE_PER_SCAN
    pairs = {ordered(scan, other) for scan in new for other in np.argsort(-likeness[scan], kind="stable")[:most]}
    # A scan in its scanner's frame surrounds the origin; one that lies away from it has been given a place.
    sizes = np.array([np.median(lengths(signature.outline)) for signature in signatures])
    positioned = np.flatnonzero(lengths(arrivals[:, :3, 3]) > 2 * sizes)
    if len(positioned) > 1:
        _, nearest = KDTree(arrivals[positioned, :3, 3]).query(
            arrivals[positioned, :3, 3], min(len(positioned), ARRIVING_PER_SCAN + 1)
        )
        pairs |= {
            ordered(scan, other)
            for scan, row in zip(positioned, nearest, strict=True)
            for other in positioned[row]
            if scan in new and other != scan
        }
    return pairs


class Overlaps:
    """Predicts from the poses found so far which scans must overlap."""

    def __init__(self, signatures: list[Signature], voxel: float) -> None:
        self._outlines = [signature.outline for signature in signatures]
        self._indexes = [PointIndex(outline, 1) for outline in self._outlines]
        self._voxel = voxel
        self._known: dict[Pair, float] = {}

    def pairs(self, network: Network, scans: Iterable[int]) -> set[Pair]:
        """For each scan, those that it overlaps most, and one more if that would close a loop."""
        centres = np.array(
            [move(outline.mean(axis=0), pose) for outline, pose in zip(self._outlines, network.poses, strict=True)]
        )
        members = {group: np.flatnonzero(network.groups == group) for group in np.unique(network.groups)}
        trees = {group: KDTree(centres[own]) for group, own in members.items() if len(own) > 1}
        found: set[Pair] = set()
        for scan in (scan for scan in scans if network.groups[scan] in trees):
            own = members[network.groups[scan]]
            _, nearest = trees[network.groups[scan]].query(centres[scan], min(len(own), NEARBY_PER_SCAN + 1))
            shares = {
                other: self._share(ordered(scan, other), network.poses) for other in own[nearest] if other != scan
            }
            ranked = sorted(
                (other for other in shares if shares[other] > MIN_PREDICTED_OVERLAP), key=lambda other: -shares[other]
            )
            rest = ranked[OVERLAPPING_PER_SCAN:]
            paths = network.path_lengths([(scan, other) for other in rest])
            detours = [
                other
                for other, path in zip(rest, paths, strict=True)
                if path > DETOUR * (np.linalg.norm(centres[scan] - centres[other]) + self._voxel)
            ]
            found |= {ordered(scan, other) for other in ranked[:OVERLAPPING_PER_SCAN] + detours[:1]}
        return found

    def forget(self) -> None:
        self._known.clear()

    def _share(self, pair: Pair, poses: Floats) -> float:
        if pair not in self._known:
            mover, other = sorted(pair, key=lambda scan: len(self._outlines[scan]))
            probes = self._outlines[mover][:: max(1, len(self._outlines[mover]) // OVERLAP_PROBES)]
            moved = singles(move(probes, np.linalg.solve(poses[other], poses[mover])))
            self._known[pair] = float(
                (self._indexes[other].nearest(moved, OVERLAP_REACH_VOXELS * self._voxel, 1)[0] >= 0).mean()
            )
        return self._known[pair]


def joining_pairs(likeness: Floats, groups: np.ndarray, allowed: np.ndarray, per_group: int) -> set[Pair]:
    """For each group but the largest, its most promising allowed pairs with other groups."""
    labels, sizes = np.unique(groups, return_counts=True)
    found = set()
    for label in np.delete(labels, sizes.argmax()):
        own = np.flatnonzero(groups == label)
        promise = np.where(allowed[own] & (groups != label), likeness[own], -np.inf)
        best = np.argsort(-promise, axis=None, kind="stable")[:per_group]
        found |= {
            ordered(own[row], other)
            for row, other in zip(*np.unravel_index(best, promise.shape), strict=True)
            if promise[row, other] > -np.inf
        }
    return found
