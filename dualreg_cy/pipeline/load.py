"""The load stage: any cloud, of any size, as a bounded number of points and a frame to work in."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import Cloud, CloudArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, evenly, translation
from dualreg_cy.features.census import Census, take_census
from dualreg_cy.features.downsample import bulk_of
from dualreg_cy.features.streaming import thin_stream

if TYPE_CHECKING:
    from dualreg_cy.io.crs.georeference import Georeference

MAX_LOADED_POINTS = 2_000_000  # 48 MB; a larger file is thinned as it is read
MIN_POINTS = 20  # fewer cannot describe a surface
# A plan in degrees under heights in metres is thousands of times flatter than it is tall.
DEGREES_MIN_ASPECT = 100
WORKABLE_SIZES = (1e-7, 1e8)  # half-widths whose fourth powers float32 can hold


@dataclass(frozen=True)
class Frame:
    """How a file's coordinates relate to the centred, isotropic ones in which it is worked on."""

    centre: Floats  # in the file's coordinates
    unit: float = 1.0  # working units per horizontal file unit: metres, if any unit is known
    height_ratio: float = 1.0  # of the vertical unit to the horizontal one
    unit_is_declared: bool = False

    @property
    def axis_scales(self) -> Floats:
        return self.unit * np.array([1, 1, self.height_ratio])

    @property
    def working_from_file(self) -> Floats:
        return np.diag([*self.axis_scales, 1]) @ translation(-self.centre)

    @property
    def file_from_working(self) -> Floats:
        return translation(self.centre) @ np.diag([*(1 / self.axis_scales), 1])

    def assuming(self, unit: float) -> "Frame":
        return self if self.unit_is_declared else replace(self, unit=unit)


@dataclass(frozen=True)
class CloudFacts:
    """What is known of a cloud apart from its points."""

    name: str
    path: Path | None
    count: int
    frame: Frame
    census: Census  # in horizontal file units
    sensor: Floats | None = None
    georeference: "Georeference | None" = None
    warnings: list[str] = field(default_factory=list)

    def assuming(self, unit: float) -> "CloudFacts":
        return replace(self, frame=self.frame.assuming(unit))

    @property
    def working_census(self) -> Census:
        return self.census.scaled(self.frame.unit)


@dataclass(frozen=True)
class Loaded:
    summary: CloudFacts
    points: Floats  # the file's coordinates, with heights in the horizontal unit
    weights: Floats | None = None  # how many of the file's points each stands for, if they were thinned


def load(
    cloud: CloudArg, threads: int, *, role: str = "cloud", scan: int | None = None, most: int = MAX_LOADED_POINTS
) -> Loaded:
    """`scan` picks one of a file's several. `role` names an array in messages."""
    if not isinstance(cloud, str | os.PathLike):
        cloud = projected_cloud(cloud, role)
        loaded = _summarised(cloud.name or role, cloud.points, None, len(cloud), cloud.metres_per_unit, threads)
        return replace(loaded, summary=replace(loaded.summary, sensor=cloud.sensor))

    from dualreg_cy.io.reading import (  # laspy and pyproj are slow to import, and arrays do not need them
        open_cloud,
        valid_chunks,
    )

    file = open_cloud(cloud)
    if file.georeference.in_degrees:
        raise _in_degrees(str(cloud))
    points, weights, count = thin_stream((chunk.points for chunk in valid_chunks(file, scan, False)), most, threads)
    loaded = _summarised(str(cloud), points, weights, count, file.georeference.metres_per_unit, threads)
    sensors = file.sensors()
    sensor = sensors[scan or 0] if scan is not None or len(sensors) == 1 else None
    facts = replace(
        loaded.summary, path=file.path, sensor=sensor, georeference=file.georeference, warnings=file.warnings
    )
    return replace(loaded, summary=facts)


def projected_cloud(given: Cloud | ArrayLike, role: str) -> Cloud:
    """Refuses degrees."""
    cloud = given if isinstance(given, Cloud) else Cloud(given, name=role)
    if cloud.crs is not None and cloud.crs.is_geographic:
        raise _in_degrees(cloud.name or role)
    return cloud


def _summarised(
    name: str, points: Floats, weights: Floats | None, count: int, units: tuple[float, float] | None, threads: int
) -> Loaded:
    unit, height_ratio = (units[0], units[1] / units[0]) if units else (1.0, 1.0)
    if height_ratio != 1:
        points = points * [1, 1, height_ratio]
    centre, half_width = bulk_of(points)
    if len(points) < MIN_POINTS or half_width == 0 or len(distinct := _distinct(points)) < MIN_POINTS:
        raise InputError(f"{name}: too few points: registration needs at least {MIN_POINTS} distinct, finite ones")
    extent = np.ptp(distinct, axis=0)
    if (
        not units
        and np.abs(centre[:2]).max() <= 360
        and 0 < DEGREES_MIN_ASPECT * extent[:2].max() < min(extent[2], 100)
    ):
        raise _in_degrees(name, "seem to be")
    if not WORKABLE_SIZES[0] < half_width * unit < WORKABLE_SIZES[1]:
        raise InputError(f"{name}: the cloud is {2 * half_width:g} units wide; rescale it to between 1e-6 and 1e8")
    frame = Frame(centre / np.array([1, 1, height_ratio]), unit, height_ratio, units is not None)
    return Loaded(
        CloudFacts(name, None, count, frame, take_census(points, centre, half_width, threads)), points, weights
    )


def _distinct(points: Floats) -> Floats:
    """Some distinct finite points: at least MIN_POINTS of them, if the cloud has that many."""
    for most in (4 * MIN_POINTS, len(points)):
        sample = points[evenly(len(points), most)]
        sample = sample[np.isfinite(sample).all(axis=1)]
        if len(sample := sample[np.unique(sample @ [1.0, np.e, np.pi], return_index=True)[1]]) >= MIN_POINTS:
            break
    return sample


def _in_degrees(name: str, verb: str = "are") -> InputError:
    return InputError(f"{name}: its coordinates {verb} in degrees; project it to a grid such as UTM first")
