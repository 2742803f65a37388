"""A point cloud in memory."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError
from .foreign_clouds import parts_of_laspy, parts_of_open3d
from .geometry import Floats, as_vectors

if TYPE_CHECKING:
    from pyproj import CRS

PathArg = str | PathLike[str]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Cloud:
    """Points in memory, in their file's own order, coordinates and units.

    Args:
        points: (N, 3).
        normals: (N, 3). They are exported with the points; registration fits its own.
        crs: Anything that pyproj understands, such as "EPSG:25832".
        sensor: Where the scanner stood, in the points' coordinates. It helps with hard pairs.
        metres_per_unit: Horizontal and vertical. By default those of the CRS.
        name: For messages and reports.
        fields: More values for each point, such as intensity, by name. They are exported with the points.

    Example:
        in_feet = Cloud(points, sensor=[0, 0, 0], metres_per_unit=(0.3048, 0.3048))
    """

    points: Floats
    normals: Floats | None
    crs: "CRS | None"
    sensor: Floats | None  # where the scanner stood, if known
    metres_per_unit: tuple[float, float] | None  # horizontal and vertical, if declared; by default the CRS's
    name: str | None
    fields: dict[str, NDArray[Any]]

    def __init__(
        self,
        points: ArrayLike,
        normals: ArrayLike | None = None,
        crs: Any = None,
        *,
        sensor: ArrayLike | None = None,
        metres_per_unit: tuple[float, float] | None = None,
        name: str | None = None,
        fields: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        vectors = as_vectors(points, name or "points")
        directions = None if normals is None else as_vectors(normals, "normals")
        if directions is not None and directions.shape != vectors.shape:
            raise InputError(f"normals: expected shape {vectors.shape}, got {directions.shape}")
        if sensor is not None:
            sensor = as_vectors(np.reshape(sensor, (1, -1)), "sensor")[0]
            if not np.isfinite(sensor).all():
                raise InputError("sensor: the position holds NaN or infinity")
        if crs is not None:
            from .units import as_crs, units_of  # pyproj is slow to import, and arrays do not need it

            crs = as_crs(crs)
            metres_per_unit = metres_per_unit or units_of(crs)
        columns = {key: np.asarray(column) for key, column in (fields or {}).items()}
        for key, column in columns.items():
            if column.dtype.kind not in "biuf" or column.ndim not in (1, 2) or len(column) != len(vectors):
                raise InputError(f"fields: {key} must hold a number for each of the {len(vectors)} points")
        values = (vectors, directions, crs, sensor, metres_per_unit, name, columns)
        for field, value in zip(self.__dataclass_fields__, values, strict=True):
            object.__setattr__(self, field, value)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        crs = self.crs and self.crs.name
        return f"Cloud({len(self):,} points, name={self.name!r}, crs={crs!r}, fields={list(self.fields)})"


CloudArg = PathArg | Cloud | NDArray[Any]


def as_cloud(given: Any, role: str = "points") -> Cloud:
    """Takes a `Cloud`, an array, or a cloud of laspy or Open3D. Those are told by their attributes, with no import."""
    if isinstance(given, Cloud):
        return given
    if hasattr(given, "point_format") and hasattr(given, "header"):
        return Cloud(**parts_of_laspy(given))
    if hasattr(given, "estimate_normals"):
        return Cloud(**parts_of_open3d(given))
    return Cloud(as_vectors(given, role))
