"""The ways in which a cloud might stand upright, and its places on another in plan view."""

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Floats, Singles, evenly, lengths, move, quantile, translation
from dualreg_cy.features.overhead import SAMPLE, plan_cover
from dualreg_cy.features.scan import ThinnedScan
from dualreg_cy.pairwise.limit import MoveLimit

from .plan_search import Disc, Peak, plan_peaks

HARMLESS_TILT_COS = np.cos(np.radians(10))
STEEPEST_SLOPE_COS = np.cos(np.radians(35))  # of a whole site
POINTS_PER_CELL = 6
MAX_MAP_CELLS = 1_500_000  # bounds the time and the memory, and sets the smallest scan that can be found


def uprights(scan: ThinnedScan, level: bool) -> list[Floats]:
    """Returns the turns that may stand a cloud upright, the likeliest first. One made from photographs has no up."""
    if level:
        return [np.eye(4)]
    sample = scan.points[evenly(len(scan.points), SAMPLE)].astype(np.float64)
    normal = np.linalg.svd(np.cov(sample.T))[0][:, 2]
    normal *= np.copysign(1, normal[2])
    ups = [np.array([0, 0, 1.0])] * bool(normal[2] > STEEPEST_SLOPE_COS or not scan.is_overhead)
    ups += [normal] * bool(normal[2] < HARMLESS_TILT_COS) + [-normal]
    turns = np.tile(np.eye(4), (len(ups), 1, 1))
    turns[:, :3, :3] = [Rotation.align_vectors([0, 0, 1], up)[0].as_matrix() for up in ups]
    return list(turns)


class PlanView:
    """Two scans, each brought upright by a matrix, which may scale it too."""

    def __init__(self, source: ThinnedScan, target: ThinnedScan, frames: tuple[Floats, Floats]) -> None:
        self._scans, self._frames = (source, target), frames
        samples = [
            move(scan.points.take(evenly(len(scan.points), SAMPLE), axis=0), own)
            for scan, own in zip(self._scans, frames, strict=True)
        ]
        self._middles = [np.array([quantile(axis, 0.5) for axis in sample.T]) for sample in samples]
        self.areas = [plan_cover(sample) for sample in samples]

    def cell_for(self, cells_across: float) -> float:
        """Returns the cell that gives this many across the smaller scan, as far as spacing and memory allow."""
        spacing = max(np.sqrt(area / len(scan.finest)) for area, scan in zip(self.areas, self._scans, strict=True))
        return float(max(spacing, np.sqrt(min(self.areas)) / cells_across, np.sqrt(max(self.areas) / MAX_MAP_CELLS)))

    def peaks(
        self, cell: float, most: int, threads: int, near: Floats | None = None, limit: MoveLimit | None = None
    ) -> list[Peak]:
        """Returns the poses at which the reliefs correlate best. `near` limits them to its heading and the opposite."""
        small, large = np.argsort(self.areas).tolist()
        frames = [translation(-middle) @ own for middle, own in zip(self._middles, self._frames, strict=True)]
        points = [
            move(_thinned(scan.finest, area / cell**2), own)
            for scan, area, own in zip(self._scans, self.areas, frames, strict=True)
        ]
        heading = allowed = None
        if near is not None:
            turn = frames[1] @ near @ np.linalg.inv(frames[0])
            heading = float(np.arctan2(turn[1, 0], turn[0, 0])) * (large - small)
        if limit:
            ends = move(limit.centre, frames[0]), move(limit.place, frames[1])
            allowed = Disc(ends[large], limit.farthest + float(lengths(ends[small])))
        found = []
        for peak in plan_peaks(points[small], points[large], cell, most, threads, heading, allowed):
            pose = np.linalg.inv(peak.pose) if small else peak.pose
            found.append(Peak(np.linalg.solve(frames[1], pose @ frames[0]), peak.strength))
        return found


def frame_pairs(source: ThinnedScan, target: ThinnedScan, level: bool) -> list[tuple[Floats, Floats]]:
    """Returns the pairs of turns that may stand both scans upright. The one that is seen from above stays as it is."""
    if target.is_overhead:
        return [(turn, np.eye(4)) for turn in uprights(source, level)]
    return [(np.eye(4), turn) for turn in uprights(target, level)]


def _thinned(points: Singles, cells: float) -> Singles:
    return points.take(evenly(len(points), int(POINTS_PER_CELL * cells) + 1), axis=0)
