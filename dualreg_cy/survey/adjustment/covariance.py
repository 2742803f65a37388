"""The entries of a sparse system's inverse that an adjustment needs, without the rest.

Reordered, the system is a band, and a band is block tridiagonal. Its inverse within the band then follows from one
sweep down and one up. The few unknowns that touch everything come last, and are added by their Schur complement.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dualreg_cy.core.geometry import Floats, Ids

from .equations import factorised


class Covariance:
    def __init__(self, system: sparse.csc_array, shared: int, together: Sequence[Ids]) -> None:
        """Inverts enough of `system` for each row of `together`. The last `shared` unknowns may touch all others."""
        self._count = count = system.shape[0] - shared
        self._scales = 1 / np.sqrt(system.diagonal())
        system = (sparse.diags_array(self._scales) @ system @ sparse.diags_array(self._scales)).tocsc()
        self._place, self._width = _band_order(count, together)
        order = np.argsort(self._place)
        self._band = _band_of_inverse(system[order][:, order].tocsr(), self._width)
        border = system[:count, count:].toarray()
        solved = factorised(system[:count, :count]).solve(border)
        self._border = np.vstack([solved, -np.eye(shared)])
        self._corner = np.linalg.inv(system[count:, count:].toarray() - border.T @ solved)

    def of(self, columns: Ids, jacobians: Floats) -> Floats:
        """Returns the covariance of each `jacobians[i] @ unknowns[columns[i]]`."""
        jacobians = jacobians * self._scales[columns][:, None]
        is_own = columns < self._count
        places = self._place[np.where(is_own, columns, columns[:, :1] % self._count)]
        low, high = np.minimum(places[:, :, None], places[:, None]), np.maximum(places[:, :, None], places[:, None])
        own, through = jacobians * is_own[:, None], jacobians @ self._border[columns]
        within = self._band[low, high - low // self._width * self._width]
        return own @ within @ own.transpose(0, 2, 1) + through @ self._corner @ through.transpose(0, 2, 1)


def _band_order(count: int, together: Sequence[Ids]) -> tuple[Ids, int]:
    """Returns each unknown's place in the band, and the band's width."""
    pattern = sparse.eye_array(count, format="csr")
    for columns in together:
        rows, kept = np.indices(columns.shape)[0], columns < count
        touched = sparse.csr_array((np.ones(kept.sum()), (rows[kept], columns[kept])), (len(columns), count))
        pattern += touched.T @ touched
    place = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(pattern), symmetric_mode=True))
    first, second = pattern.nonzero()
    return place, int(np.abs(place[first] - place[second]).max()) + 1


def _band_of_inverse(system: sparse.csr_array, width: int) -> Floats:
    """Returns each row of a banded system's inverse, for two blocks' width from the start of its own block."""
    count = system.shape[0]
    band, starts = np.zeros((count, 2 * width)), range(0, count, width)
    taken: Floats | float = 0.0
    for start in starts:
        rows = system[start : start + width, start : start + 2 * width].toarray()
        size = len(rows)
        inverse = np.linalg.inv(rows[:, :size] - taken)
        gain = inverse @ rows[:, size:]
        band[start : start + size, : rows.shape[1]], taken = np.hstack([inverse, gain]), rows[:, size:].T @ gain
    for start in reversed(starts[:-1]):
        size, block = min(width, count - start - width), band[start : start + width]
        gain = block[:, width : width + size].copy()
        block[:, width : width + size] = -gain @ band[start + width : start + 2 * width, :size]
        block[:, :width] -= block[:, width : width + size] @ gain.T
    return band
