"""The points that a LAS file's classes say do not grow or move."""

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.geometry import Floats

GROUND = 2
FIRM_CLASSES = (GROUND, 6, 10, 11, 17)  # and buildings, rails, roads and bridge decks


class FirmPoints:
    """Collects an even sample of at most `most` points of ground and structures, as a file's chunks are read."""

    def __init__(self, most: int) -> None:
        self._most, self._parts, self._step = most, list[Floats](), 1
        self._has_ground = self._has_others = False

    def noting(self, points: Floats, classes: NDArray[np.generic] | None) -> Floats:
        """Adds a chunk's firm points to the sample, and returns the whole chunk unchanged."""
        if classes is not None:
            is_firm = np.isin(classes, FIRM_CLASSES)
            self._has_ground |= bool((classes == GROUND).any())
            self._has_others |= not is_firm.all()
            self._parts.append(points[np.flatnonzero(is_firm)[:: self._step]])
            if sum(map(len, self._parts)) > self._most:
                self._parts, self._step = [np.concatenate(self._parts)[::2]], 2 * self._step
        return points

    def points(self, height_ratio: float) -> Floats | None:
        """Returns the sample, or None unless the file has both classified ground and points that are not firm."""
        return np.concatenate(self._parts) * [1, 1, height_ratio] if self._has_ground and self._has_others else None
