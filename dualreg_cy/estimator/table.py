"""Matches in the kernels' form: centred, float32, one coordinate a row."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dualreg_cy._kernels.consensus import fitting_matches, match_table
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import fit_normals
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, Ids, Singles, lengths, singles, unit_vectors

from .matches import Matches
from .settings import EstimatorSettings

MIN_ANCHORS = 3  # fewer matches fix no pose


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
        """Returns the matches whose residual at a pose is below the threshold."""
        return fitting_matches(self.rows, pose, threshold)

    def subset(self, ids: Ids) -> "MatchTable":
        return MatchTable.from_pairs(*np.split(self.rows[:, ids].T, 4, axis=1))


def finite_rows(matches: Matches) -> Ids:
    """Returns the rows of the matches whose points are finite, and refuses too few to fix a pose."""
    usable = np.flatnonzero(np.isfinite(lengths(matches.source_points) + lengths(matches.target_points)))
    if len(usable) < MIN_ANCHORS:
        raise InputError(f"matches: a pose needs at least {MIN_ANCHORS} finite matches, got {len(usable)}")
    return usable


def table_of(
    matches: Matches,
    usable: Ids,
    centres: list[Floats],
    thinned: list[Singles],
    settings: EstimatorSettings,
    threads: int,
) -> MatchTable:
    """Centres the `usable` rows of some matches. Normals that they lack are fitted on the two `thinned` clouds."""
    points, normals = [], []
    ends = (
        ("source", matches.source_points, matches.source_normals),
        ("target", matches.target_points, matches.target_normals),
    )
    for (role, positions, given), centre, cloud in zip(ends, centres, thinned, strict=True):
        if len(cloud) < MIN_ANCHORS:
            raise InputError(f"{role}: too few points: {len(cloud)} are left at a voxel of {settings.proxy_voxel:g}")
        points.append(singles(positions.take(usable, axis=0) - centre))
        if given is None:
            index = PointIndex(cloud, threads)
            fitted = fit_normals(index, np.inf, settings.normal_neighbours, threads)[0]
            normals.append(fitted[index.nearest(points[-1], np.inf, threads)[0]])
        else:
            normals.append(unit_vectors(np.nan_to_num(singles(given.take(usable, axis=0)), posinf=0, neginf=0)))
    return MatchTable.from_pairs(points[0], points[1], normals[0], normals[1])
