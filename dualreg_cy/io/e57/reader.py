"""Reads E57, in chunks and with every numeric field."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57
from pyproj import CRS
from pyproj.exceptions import CRSError

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.units import FOOT_SPREAD, METRES_PER_UNIT
from dualreg_cy.io.cloud_file import STANDARD_TIME_ZERO_S, Chunk, CloudFile, Declarations, Fields
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.metric import in_metres
from dualreg_cy.io.directions import moved_chunks
from dualreg_cy.io.limits import MAX_POINTS, MAX_SCANS, rows_per_chunk

from .tree import (
    CARTESIAN,
    CONSTANTS,
    INTENSITY_SHIFT,
    NO_STATION,
    NUMERIC,
    OWN_PREFIX,
    SPHERICAL,
    WHOLE,
    children,
    opened,
    pose_of,
    read_records,
)

_INTEGER_TYPES = (np.uint8, np.uint16, np.int32, np.int64)


@dataclass(frozen=True)
class _Scan:
    count: int
    names: list[str]
    pose: Floats | None
    is_station: bool  # its pose tells where the scanner stood
    integers: dict[str, Any]  # the type of each field of whole numbers
    declarations: Declarations
    constants: dict[str, Any]
    intensity_shift: int


class E57File(CloudFile):
    format = "E57"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with opened(path) as image:
            root = image.root()
            scans = root["data3D"] if root.isDefined("data3D") else []
            if not 0 < len(scans) <= MAX_SCANS:
                raise self.error(f"it holds {len(scans) or 'no'} scans; 1 to {MAX_SCANS} can be read")
            self._scans = [self._describe(scans[number]) for number in range(len(scans))]
            for number, scan in enumerate(scans[number] for number in range(len(scans))):
                if scan.isDefined("acquisitionStart/dateTimeValue"):
                    self.start_times[number] = float(scan["acquisitionStart"]["dateTimeValue"].value())
            if root.isDefined("images2D") and len(root["images2D"]):
                self.beyond_points.append("embedded images")
            self._read_crs(root["coordinateMetadata"].value() if root.isDefined("coordinateMetadata") else "")
        self.count = sum(scan.count for scan in self._scans)
        if self.count > min(MAX_POINTS, max(self.size_bytes * 8, rows_per_chunk(1))):
            raise self.error(f"its header promises {self.count} points, more than the file can hold")

    def _read_crs(self, text: str) -> None:
        self.georeference = Georeference(metres_per_unit=(1.0, 1.0))  # the standard allows no other unit
        if text.strip():
            try:
                self.georeference = Georeference.from_crs(CRS.from_user_input(text))
            except CRSError:
                self.warn("its coordinate metadata is not a CRS that can be parsed, and is ignored")

    def take_unit(self, unit: str | None) -> None:
        """Some writers convert to metres and keep a CRS in feet, and others keep the feet as well."""
        own = self.georeference
        if own.metres_per_unit in (None, (1, 1)) or not (own.metres_per_unit and own.crs):
            return
        if unit == "m":
            self.georeference = Georeference.from_crs(in_metres(own.crs))
        elif not any(
            math.isclose(METRES_PER_UNIT.get(unit or "", 0), one, rel_tol=FOOT_SPREAD) for one in own.metres_per_unit
        ):
            raise self.error(
                f"E57 is in metres, but its CRS is in {own.unit_names}; say which its points are in, as in --unit m "
                "or --unit us-ft"
            )

    def _describe(self, node: Any) -> _Scan:
        fields = children(libe57.StructureNode(node["points"].prototype()))
        names = [field.elementName() for field in fields if isinstance(field, NUMERIC)]
        self.beyond_points += [f"the field {f.elementName()!r}" for f in fields if not isinstance(f, NUMERIC)]
        if not (set(CARTESIAN) <= set(names) or set(SPHERICAL) <= set(names)):
            raise self.error("a scan has neither Cartesian nor spherical coordinates")
        pose = pose_of(node)
        elements = {child.elementName(): child for child in children(node)}
        is_station = pose is not None and pose[:3, 3].any() and NO_STATION not in elements
        integers = {
            child.elementName(): _integer_type(child.minimum(), child.maximum())
            for child in fields
            if isinstance(child, libe57.IntegerNode) and child.elementName() not in CARTESIAN + SPHERICAL
        }
        shift = int(elements[INTENSITY_SHIFT].value()) if INTENSITY_SHIFT in elements else 0
        limits = _limits(node, "intensityLimits", "intensity")
        declarations = Declarations(
            limits and (limits[0] - shift, limits[1] - shift),
            _limits(node, "colorLimits", "colorRed"),
            standard_gps_time=True if "timeStamp" in names else None,
        )
        constants = {
            one.elementName().removeprefix(f"{OWN_PREFIX}:"): one.value()
            for one in (children(elements[CONSTANTS]) if CONSTANTS in elements else ())
        }
        count = node["points"].childCount()
        return _Scan(count, names, pose, bool(is_station), integers, declarations, constants, shift)

    def declarations(self, scan: int) -> Declarations:
        return self._scans[scan].declarations

    def sensors(self) -> list[Floats | None]:
        return [scan.pose[:3, 3] if scan.pose is not None and scan.is_station else None for scan in self._scans]

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        with opened(self.path) as image:
            for number, described in enumerate(self._scans):
                if scan in (None, number) and described.count:
                    yield from self._scan_chunks(image, number, numbered=scan is None and len(self._scans) > 1)

    def _scan_chunks(self, image: Any, number: int, numbered: bool) -> Iterator[Chunk]:
        scan, no_returns = self._scans[number], 0
        for columns in self._columns(image, number):
            chunk = _valid_rows(columns, number)
            maybe = np.flatnonzero(chunk.points[:, 0] == 0)
            zeros = maybe[~chunk.points[maybe].any(axis=1)]
            # One point may truly lie at the origin. Several are directions with no return.
            if no_returns + len(zeros) > 1:
                no_returns += len(zeros)
                chunk = chunk.rows(np.delete(np.arange(len(chunk.points)), zeros))
            fields = {
                _plain(name, scan.names): values.astype(scan.integers.get(name, float))
                for name, values in chunk.fields.items()
            }
            for name, value in scan.constants.items():
                fields[name] = np.full(
                    len(chunk.points), value, _integer_type(value, value) if isinstance(value, int) else float
                )
            if scan.intensity_shift and "intensity" in fields:
                fields["intensity"] = fields["intensity"].astype(float) - scan.intensity_shift
            # Writers that do not know the date leave the start at 0.
            if "timeStamp" in fields and "gps_time" not in fields and self.start_times.get(number, 0) > 0:
                fields["gps_time"] = fields.pop("timeStamp") + (self.start_times[number] - STANDARD_TIME_ZERO_S)
            if numbered:
                fields["point_source_id"] = np.full(len(chunk.points), number + 1, np.uint16)
            chunk = replace(chunk, fields=fields)
            yield from [chunk] if scan.pose is None else moved_chunks([chunk], scan.pose)
        if no_returns:
            self.warn(f"{no_returns} points of scan {number + 1} are 0 0 0, which means no return, and are left out")

    def _columns(self, image: Any, number: int) -> Iterator[Fields]:
        scan, found = self._scans[number], 0
        kinds = {name: WHOLE if name in scan.integers else float for name in scan.names}
        for columns in read_records(image.root()["data3D"][number]["points"], kinds):
            found += len(columns[scan.names[0]])
            yield columns
        if found < scan.count:
            raise self.truncated(scan.count, found)


def _plain(name: str, names: list[str]) -> str:
    """A field of our own extension gets back the name that it had before."""
    plain = name.removeprefix(f"{OWN_PREFIX}:")
    return name if plain in names else plain


def from_spherical(distance: Floats, azimuth: Floats, elevation: Floats) -> Floats:
    directions = [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    return np.stack(directions, axis=1) * distance[:, None]


def _integer_type(low: int, high: int) -> Any:
    return next(kind for kind in _INTEGER_TYPES if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max)


def _limits(scan: Any, group: str, field: str) -> tuple[float, float] | None:
    ends = [f"{group}/{field}{end}" for end in ("Minimum", "Maximum")]
    if not (scan.isDefined(group) and all(scan.isDefined(end) for end in ends)):
        return None
    nodes = [scan[end] for end in ends]
    if not all(isinstance(node, NUMERIC) for node in nodes):
        return None
    low, high = (node.scaledValue() if isinstance(node, libe57.ScaledIntegerNode) else node.value() for node in nodes)
    # Some writers give a float's whole range, which says nothing.
    return (low, high) if 0 < high - low < 2**32 else None


def _valid_rows(columns: Fields, scan: int) -> Chunk:
    if all(name in columns for name in CARTESIAN):
        points, invalid = np.stack([columns.pop(name) for name in CARTESIAN], axis=1), "cartesianInvalidState"
    else:
        points, invalid = from_spherical(*(columns.pop(name) for name in SPHERICAL)), "sphericalInvalidState"
    states = columns.pop(invalid, None)
    chunk = Chunk(points, columns, scan)
    return chunk.rows(states == 0) if states is not None and states.any() else chunk
