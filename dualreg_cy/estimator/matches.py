"""Feature matches from anywhere."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy._kernels.matching import nearest_descriptors
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_vectors, singles
from dualreg_cy.core.threads import thread_count


@dataclass(frozen=True, init=False, eq=False)
class Matches:
    """Row i of the source arrays is matched to row i of the target arrays.

    Args:
        source_points, target_points: (N, 3), in their clouds' coordinates.
        source_normals, target_normals: (N, 3), of either sign. Missing ones are fitted from the clouds.

    Example:
        matches = Matches(source[source_rows], target[target_rows])
    """

    source_points: Floats
    target_points: Floats
    source_normals: Floats | None
    target_normals: Floats | None

    def __init__(
        self,
        source_points: ArrayLike,
        target_points: ArrayLike,
        source_normals: ArrayLike | None = None,
        target_normals: ArrayLike | None = None,
    ) -> None:
        rows = len(as_vectors(source_points, "source_points"))
        for name, values in (("source_points", source_points), ("target_points", target_points)):
            object.__setattr__(self, name, _rows(values, name, rows))
        for name, normals in (("source_normals", source_normals), ("target_normals", target_normals)):
            object.__setattr__(self, name, None if normals is None else _rows(normals, name, rows))

    def __len__(self) -> int:
        return len(self.source_points)

    @classmethod
    def from_descriptors(
        cls,
        source_points: ArrayLike,
        source_features: ArrayLike,
        target_points: ArrayLike,
        target_features: ArrayLike,
        *,
        source_normals: ArrayLike | None = None,
        target_normals: ArrayLike | None = None,
        threads: int | None = None,
    ) -> "Matches":
        """Matches every source point to the target point with the nearest descriptor, by Euclidean distance.

        Args:
            source_points, target_points: (N, 3) and (M, 3).
            source_features, target_features: (N, D) and (M, D), a descriptor for each point.
            source_normals, target_normals: A row for each point, or None.
            threads: By default all cores.

        Returns:
            N matches, in the order of the source points.

        Example:
            matches = Matches.from_descriptors(source, source_fpfh, target, target_fpfh)
        """
        sources, targets = as_vectors(source_points, "source_points"), as_vectors(target_points, "target_points")
        queries = _rows(source_features, "source_features", len(sources), None)
        known = _rows(target_features, "target_features", len(targets), queries.shape[1])
        if not len(targets):
            raise InputError("target_points: there are no points to match")
        for name, features in (("source_features", queries), ("target_features", known)):
            if not np.isfinite(features).all():
                raise InputError(f"{name}: row {np.argmin(np.isfinite(features).all(axis=1))} holds NaN or infinity")
        # Distances come from products in float32, so a common offset or an extreme scale would swamp them.
        mean = known.mean(axis=0)
        scale = np.abs(known - mean).max() or 1.0
        nearest, _ = nearest_descriptors(
            singles((queries - mean) / scale), singles((known - mean) / scale), thread_count(threads)
        )
        if target_normals is not None:
            target_normals = _rows(target_normals, "target_normals", len(targets))[nearest]
        return cls(sources, targets[nearest], source_normals, target_normals)


def _rows(values: ArrayLike, name: str, rows: int, columns: int | None = 3) -> Floats:
    array = as_vectors(values, name, columns)
    if len(array) != rows:
        raise InputError(f"{name}: expected shape {(rows, array.shape[1])}, got {array.shape}")
    return array
