"""Matches in the kernels' form: centred, float32, one coordinate a row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy._kernels.consensus import fitting_matches, match_table
from dualreg_cy.core.geometry import Floats, Ids, Singles, singles


@dataclass(frozen=True)
class MatchTable:
    rows: Singles
    count: int

    @classmethod
    def from_pairs(
        cls, source: NDArray[Any], target: NDArray[Any], source_normals: NDArray[Any], target_normals: NDArray[Any]
    ) -> "MatchTable":
        return cls(match_table(source, target, source_normals, target_normals), len(source))

    def sources(self, ids: Ids) -> Singles:
        return singles(self.rows[0:3].take(ids, axis=1).T)

    def targets(self, ids: Ids) -> Singles:
        return singles(self.rows[3:6].take(ids, axis=1).T)

    def fitting(self, pose: Floats, threshold: float) -> Ids:
        return fitting_matches(self.rows, pose, threshold)

    def subset(self, ids: Ids) -> "MatchTable":
        return MatchTable.from_pairs(*np.split(self.rows[:, ids].T, 4, axis=1))
