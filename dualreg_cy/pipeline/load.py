"""The load stage: any cloud, of any size, as a bounded number of points and a frame to work in."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dualreg_cy.core.cloud import Cloud, CloudArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.census import take_census
from dualreg_cy.features.classes import FirmPoints
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.downsample import bulk_of, distinct_sample
from dualreg_cy.features.loaded import MAX_LOADED_POINTS, MIN_POINTS, Loaded
from dualreg_cy.features.streaming import thin_stream

if TYPE_CHECKING:
    from dualreg_cy.io.crs.georeference import Georeference

# A plan in degrees under heights in metres is thousands of times flatter than it is tall.
DEGREES_MIN_ASPECT = 100
WORKABLE_SIZES = (1e-7, 1e8)  # half-widths whose fourth powers float32 can hold


def load(
    cloud: CloudArg,
    *,
    scan: int | None = None,
    most: int = MAX_LOADED_POINTS,
    unit: str | None = None,
    crs: Any = None,
) -> Loaded:
    """`scan` picks one of a file's several. `unit` and `crs` fill in what the cloud does not declare."""
    if not isinstance(cloud, str | os.PathLike):
        cloud = projected_cloud(cloud, "cloud")
        own, units, notes = _georeference_of(cloud), cloud.metres_per_unit, list[str]()
        if unit or crs is not None:
            own, notes = _as_stated(own, units, str(cloud.name), unit, crs)
            units = own.metres_per_unit
        loaded = _summarised(str(cloud.name), cloud.points, None, len(cloud), units)
        return replace(loaded, facts=replace(loaded.facts, sensor=cloud.sensor, georeference=own, warnings=notes))

    from dualreg_cy.io.reading import (  # laspy and pyproj are slow to import, and arrays do not need them
        open_cloud,
        valid_chunks,
    )

    file = open_cloud(cloud)
    stated, notes = _as_stated(file.georeference, file.georeference.metres_per_unit, str(cloud), unit, crs)
    firm = FirmPoints(most)
    chunks = (
        firm.noting(chunk.points, chunk.fields.get("classification")) for chunk in valid_chunks(file, scan, False)
    )
    points, weights, count = thin_stream(chunks, most)
    loaded = _summarised(str(cloud), points, weights, count, stated.metres_per_unit)
    sensors = file.sensors()
    sensor = sensors[scan or 0] if scan is not None or len(sensors) == 1 else None
    facts = replace(loaded.facts, path=file.path, sensor=sensor, georeference=stated, warnings=file.warnings + notes)
    facts = replace(facts, start_time=file.start_times.get(scan or 0))
    return replace(loaded, facts=facts, firm_points=firm.points(facts.frame.height_ratio))


def _as_stated(
    declared: "Georeference | None", units: tuple[float, float] | None, name: str, unit: str | None, crs: Any
) -> tuple["Georeference", list[str]]:
    from dualreg_cy.io.crs.georeference import Georeference
    from dualreg_cy.io.crs.stated import overruled_crs, stated_georeference

    declared = replace(declared or Georeference(), metres_per_unit=units)
    if (stated := stated_georeference(declared, name, crs, unit)).in_degrees:
        raise _in_degrees(name)
    return stated, overruled_crs(declared, name, crs)


def _georeference_of(cloud: Cloud) -> "Georeference | None":
    if cloud.crs is None:
        return None
    from dualreg_cy.io.crs.georeference import Georeference

    return Georeference.from_crs(cloud.crs)


def projected_cloud(given: Cloud | ArrayLike, role: str) -> Cloud:
    """Refuses degrees. A cloud with no name gets that of its role."""
    cloud = given if isinstance(given, Cloud) else Cloud(given, name=role)
    if cloud.crs is not None and cloud.crs.is_geographic:
        raise _in_degrees(cloud.name or role)
    if cloud.name:
        return cloud
    return Cloud(cloud.points, None, cloud.crs, sensor=cloud.sensor, metres_per_unit=cloud.metres_per_unit, name=role)


def named(cloud: CloudArg, role: str) -> CloudArg:
    """So that messages can tell a source in memory from its target."""
    return cloud if isinstance(cloud, str | os.PathLike) else projected_cloud(cloud, role)


def _summarised(
    name: str, points: Floats, weights: Floats | None, count: int, units: tuple[float, float] | None
) -> Loaded:
    unit, height_ratio = (units[0], units[1] / units[0]) if units else (1.0, 1.0)
    if height_ratio != 1:
        points = points * [1, 1, height_ratio]
    centre, half_width = bulk_of(points)
    if len(points) < MIN_POINTS or half_width == 0 or len(distinct := _distinct(points)) < MIN_POINTS:
        raise InputError(f"{name}: too few points: registration needs at least {MIN_POINTS} distinct, finite ones")
    with np.errstate(over="ignore"):  # a stray may hold the largest number there is
        extent = np.ptp(distinct, axis=0)
    if (
        not units
        and np.abs(centre[:2]).max() <= 360
        and 0 < extent[:2].max() < min(extent[2], 100) / DEGREES_MIN_ASPECT
    ):
        raise _in_degrees(name, "seem to be")
    if not WORKABLE_SIZES[0] < half_width * unit < WORKABLE_SIZES[1]:
        raise InputError(f"{name}: the cloud is {2 * half_width:g} units wide; rescale it to between 1e-6 and 1e8")
    frame = Frame(centre / np.array([1, 1, height_ratio]), unit, height_ratio, units is not None)
    return Loaded(CloudFacts(name, None, count, frame, take_census(points, centre, half_width)), points, weights)


def _distinct(points: Floats) -> Floats:
    """Some distinct finite points: at least MIN_POINTS of them, if the cloud has that many."""
    for most in (4 * MIN_POINTS, len(points)):
        if len(sample := distinct_sample(points, most)) >= MIN_POINTS:
            break
    return sample


def _in_degrees(name: str, verb: str = "are") -> InputError:
    return InputError(f"{name}: its coordinates {verb} in degrees; project it to a grid such as UTM first")
