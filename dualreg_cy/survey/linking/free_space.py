"""Counts the conflicts with free space between some scans and all others near them, linked or not."""

from collections.abc import Sequence

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, inverses, lengths
from dualreg_cy.features.view import PROBES, QUICK_PROBES, View
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict, free_space_margin

from .links import Pair
from .priors import Move
from .tolerances import Tolerances

NEAR_SCANS = 8  # for one scan; a group shares NEAR_PAIRS among its scans
NEAR_PAIRS = 48
ENOUGH_IN_FREE_SPACE = 40  # on each side, of the quick probes; counting all would change little
POSE_KEY_STEPS = 500  # to a voxel and to a radian: poses closer than this have the same counts


class FreeSpace:
    """Holds each scan's view, and remembers what each pair saw of each other."""

    def __init__(self, views: Sequence[View]) -> None:
        self._views = views
        self._counts: dict[tuple[int, int, int, bytes], Ids] = {}

    def conflict(self, move: Move, tolerances: Tolerances) -> tuple[FreeSpaceConflict, int]:
        """Returns the conflict of a move, and the staying scan that sees the largest share of a moving one."""
        own = move.links[0].end_among(move.moving)
        pairs = list(dict.fromkeys([*_near_pairs(move), (own, move.links[0].other_end(own))]))
        movers, others = np.transpose(pairs)
        drifts = tolerances.drift(move.ways[movers] + move.ways[others])
        margins = free_space_margin(tolerances.noise, tolerances.voxel) + drifts
        relative = inverses(move.poses[others]) @ move.poses[movers]
        for most in (QUICK_PROBES, PROBES):
            seen = self._count(pairs, relative, margins, most, tolerances.voxel)
            if seen[..., 0].sum(axis=0).min() >= ENOUGH_IN_FREE_SPACE:
                break
        # Guessed viewpoints count only where no evident one has anything to say.
        evident = np.array([(self._views[b].is_evident, self._views[a].is_evident) for a, b in pairs])
        has_evident = (seen.sum(axis=2) * evident).sum(axis=0) > seen.sum(axis=(0, 2)) / NEAR_SCANS
        total = (seen * (evident | ~has_evident)[..., None]).sum(axis=0)
        best = pairs[(seen[:, 0, 1] / [min(most, len(self._views[a].probes)) for a, _ in pairs]).argmax()]
        sides, moved_share = (bool(has_evident[0]), bool(has_evident[1])), max(self._views[n].moved_share for n in best)
        return FreeSpaceConflict.from_counts(total, sides, tolerances.noise / tolerances.voxel, moved_share), best[1]

    def _count(self, pairs: list[Pair], poses: Floats, margins: Floats, most: int, voxel: float) -> Ids:
        """Returns (K, 2, 2): for each pair and each of its scans, how many probes stand in free space and not."""
        figures = np.column_stack([poses[:, :3, :3].reshape(-1, 9), poses[:, :3, 3] / voxel, margins / voxel])
        keys, found = np.rint(figures * POSE_KEY_STEPS).astype(np.int64), []
        for (source, target), pose, back, margin, rounded in zip(
            pairs, poses[:, None], inverses(poses)[:, None], margins.tolist(), keys, strict=True
        ):
            if (key := (source, target, most, rounded.tobytes())) not in self._counts:
                ours, theirs = self._views[source], self._views[target]
                counts = theirs.count(ours.probes[:most], pose, margin), ours.count(theirs.probes[:most], back, margin)
                self._counts[key] = np.concatenate(counts)
            found.append(self._counts[key])
        return np.array(found)


def _near_pairs(move: Move) -> list[Pair]:
    apart = lengths(move.stations[move.moving, None] - move.stations[move.staying])
    rows = np.argsort(apart.min(axis=1), kind="stable")[: NEAR_PAIRS // 2]
    nearest = np.argsort(apart[rows], axis=1, kind="stable")[:, : min(NEAR_SCANS, NEAR_PAIRS // len(rows))]
    return [(int(move.moving[row]), int(n)) for row, own in zip(rows, nearest, strict=True) for n in move.staying[own]]
