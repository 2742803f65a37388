"""The load stage: any cloud, of any size, as a bounded number of points and a frame to work in."""

from dataclasses import replace

import numpy as np

from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.scan_source import ScanSource

from .census import take_census
from .classes import FirmPoints
from .cloud_facts import CloudFacts
from .downsample import bulk_of, distinct_sample
from .loaded import MAX_LOADED_POINTS, MIN_POINTS, Loaded
from .streaming import thin_stream

# A plan in degrees under heights in metres is thousands of times flatter than it is tall.
DEGREES_MIN_ASPECT = 100
WORKABLE_SIZES = (1e-7, 1e8)  # half-widths whose fourth powers float32 can hold


def load(scan: ScanSource, most: int = MAX_LOADED_POINTS, crs: str | None = None) -> Loaded:
    """Reads a scan, and thins it to `most` points on the way. `crs` is the system of one that declares none."""
    cloud = scan.content
    if isinstance(cloud, Cloud) and needs_no_reader(scan, crs) and len(cloud) <= most:
        loaded = _summarised(scan, cloud.points, None, len(cloud), cloud.metres_per_unit)
        return replace(loaded, facts=replace(loaded.facts, sensor=cloud.sensor))

    # laspy and pyproj are slow to import, and bare points do not need them.
    from dualreg_cy.io.crs.stated import stated_georeference
    from dualreg_cy.io.reading import open_scan, valid_chunks

    file, firm = open_scan(scan), FirmPoints(most)
    if (stated := stated_georeference(file.georeference, scan.label, crs)).in_degrees:
        raise in_degrees(scan.label)
    chunks = valid_chunks(file, scan.part, False)
    points, weights, count = thin_stream((firm.noting(c.points, c.fields.get("classification")) for c in chunks), most)
    loaded, sensors = _summarised(scan, points, weights, count, stated.metres_per_unit), file.sensors()
    facts = replace(
        loaded.facts,
        path=scan.path,
        read_options=scan.options,
        sensor=sensors[scan.part or 0] if scan.part is not None or len(sensors) == 1 else None,
        georeference=stated_georeference(file.georeference, scan.label, crs, where=loaded.facts.frame.centre),
        warnings=file.warnings,
        start_time=file.start_times.get(scan.part or 0),
    )
    return replace(loaded, facts=facts, firm_points=firm.points(facts.frame.height_ratio))


def needs_no_reader(scan: ScanSource, crs: str | None) -> bool:
    """Tells whether a scan is bare points in memory, of which the user states nothing."""
    cloud = scan.content
    return isinstance(cloud, Cloud) and not (cloud.crs or cloud.fields or crs or scan.options.unit)


def _summarised(
    scan: ScanSource, points: Floats, weights: Floats | None, count: int, units: tuple[float, float] | None
) -> Loaded:
    """Checks that the points can be registered, and gives them a working frame and a census."""
    unit, height_ratio = (units[0], units[1] / units[0]) if units else (1.0, 1.0)
    if height_ratio != 1:
        points = points * [1, 1, height_ratio]
    (centre, half_width), name = bulk_of(points), scan.label
    if len(points) < MIN_POINTS or half_width == 0 or len(distinct := _distinct(points)) < MIN_POINTS:
        raise InputError(f"{name}: too few points: registration needs at least {MIN_POINTS} distinct, finite ones")
    with np.errstate(over="ignore"):  # a stray may hold the largest number there is
        extent = np.ptp(distinct, axis=0)
    if (
        not units
        and np.abs(centre[:2]).max() <= 360
        and 0 < extent[:2].max() < min(extent[2], 100) / DEGREES_MIN_ASPECT
    ):
        raise in_degrees(name, "seem to be")
    if not WORKABLE_SIZES[0] < half_width * unit < WORKABLE_SIZES[1]:
        raise InputError(f"{name}: the cloud is {2 * half_width:g} units wide; rescale it to between 1e-6 and 1e8")
    frame = Frame(centre / np.array([1, 1, height_ratio]), unit, height_ratio, units is not None)
    return Loaded(CloudFacts(scan.name, None, count, frame, take_census(points, centre, half_width)), points, weights)


def _distinct(points: Floats) -> Floats:
    """Returns some distinct finite points: at least MIN_POINTS of them, if the cloud has that many."""
    for most in (4 * MIN_POINTS, len(points)):
        if len(sample := distinct_sample(points, most)) >= MIN_POINTS:
            break
    return sample


def in_degrees(name: str, verb: str = "are") -> InputError:
    return InputError(f"{name}: its coordinates {verb} in degrees; project it to a grid such as UTM first")
