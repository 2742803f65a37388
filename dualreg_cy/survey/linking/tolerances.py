"""How far links may disagree, from the noise of the survey's own links."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dualreg_cy.core.geometry import Floats, lengths

from .links import Link

Length = TypeVar("Length", float, Floats)

LOOP_NOISES = 4  # a link's own error is below its noise, and a short loop adds up a few
DRIFT_PER_NOISE = 0.15  # of the way travelled, for each voxel's worth of noise
SAME_PLACE_NOISES = 12  # noisy scans are bent too, so their true links differ by far more than their noise
REMEMBERED_SCANS = 64
MAX_DRIFT = 0.02
NOISE_STEP = 2**0.25  # the noise is rounded to powers of this, so that a few more links seldom change it


@dataclass(frozen=True)
class Tolerances:
    voxel: float
    noise: float

    @classmethod
    def from_links(cls, links: Sequence[Link], voxel: float) -> "Tolerances":
        """Takes the noise from each scan's best link, since the others may be false."""
        ranked = sorted(links, key=lambda link: link.odds.score)
        best = {scan: link.result.noise for link in ranked for scan in (link.source, link.target)}
        noise = np.median(list(best.values()) or [voxel])
        return cls(voxel, float(NOISE_STEP ** np.rint(np.log(noise) / np.log(NOISE_STEP))))

    def drift(self, way: Length) -> Length:
        """Returns how far off a pose may be once it has been carried this far along links."""
        return min(MAX_DRIFT, DRIFT_PER_NOISE * self.noise / self.voxel) * way

    def loop_limit(self, way: Length) -> Length:
        return min(self.voxel, LOOP_NOISES * self.noise) + self.drift(way)

    def same_place(self, way: Length) -> Length:
        """Returns the gap within which two poses are one place, though they may disagree as measurements."""
        return self.voxel + SAME_PLACE_NOISES * self.noise + self.drift(way)

    @property
    def other_place(self) -> float:
        """A whole scan must move this far to be somewhere else."""
        return self.voxel + self.same_place(0.0)


class Ways:
    """Distances between scans by way of some links."""

    def __init__(self, poses: Floats, links: Sequence[Link]) -> None:
        ends = np.array([(link.source, link.target) for link in links], int).reshape(-1, 2).T
        steps = lengths(poses[ends[0], :3, 3] - poses[ends[1], :3, 3]) + 1e-9
        self._graph = sparse.csr_matrix((np.tile(steps, 2), np.hstack([ends, ends[::-1]])), (len(poses),) * 2)
        self.from_scan = lru_cache(REMEMBERED_SCANS)(self._from_scan)

    def _from_scan(self, scan: int) -> Floats:
        """Gives 0 for scans that no links lead to. Within one group those are held, and have no drift."""
        return np.where(np.isfinite(ways := dijkstra(self._graph, indices=scan)), ways, 0)
