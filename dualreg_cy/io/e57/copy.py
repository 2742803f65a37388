"""E57 to E57: the user's scans and images, with only their poses changed."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from pye57 import libe57

from dualreg_cy.core.geometry import Floats, lengths, move, nearest_rigid, translation
from dualreg_cy.core.progress import tracking
from dualreg_cy.io.cloud_file import Fields
from dualreg_cy.io.directions import turn_normals
from dualreg_cy.io.distortion import split_off_pose
from dualreg_cy.io.field_names import NORMAL, names_for
from dualreg_cy.io.fields import bounds_of

from .carrying import Carrier, exact_kind, stored_fields
from .reader import E57File, from_spherical
from .tree import (
    APPLIED,
    CARTESIAN,
    INDEXES,
    MAX_STORED_REACH_M,
    NO_STATION,
    SPHERICAL,
    children,
    listed,
    new_guid,
    opened,
    pose_of,
    put,
    put_bounds,
    put_index_bounds,
    put_pose,
    read_records,
    text_at,
    write_records,
)

# What a matrix does besides a rigid motion is ignored if it is below both: it is then the rounding of typed digits.
MAX_IGNORED_MOVE_M, MAX_IGNORED_STRAIN = 1e-4, 1e-5
EXACT_STRAIN = 1e-12  # too little to matter even at map coordinates, so the points need not be looked at
OFF_GRID_M = 2.0**-20
_OF_EACH_FILE = ("formatName", "guid", "versionMajor", "versionMinor", "e57LibraryVersion", "coordinateMetadata")
_OWNER = "associatedData3DGuid"


def copy_scans(file: E57File, scan: int | None, name: str, transform: Floats, output: Any, is_merge: bool) -> None:
    """Appends one scan of the file, or all, and their images. `name` is for a scan that has none."""
    with opened(file.path) as source:
        carrier, root = Carrier(file.path, source, output), source.root()
        scans, guids = listed(root, "data3D"), {}
        for node in scans if scan is None else [scans[scan]]:
            guids[text_at(node, "guid")] = _copy_scan(file, node, name, transform, carrier)
        owners = {text_at(node, "guid") for node in scans} - {""}
        for image in listed(root, "images2D"):
            owner = text_at(image, _OWNER)
            if (owner and owner in guids) or scan is None or len(scans) == 1:
                _copy_image(image, guids.get(owner, owner) if owner else "", transform, carrier)
            elif owner not in owners:
                carrier.lost.append("the images that belong to no scan")
        skipped = [*_OF_EACH_FILE, "data3D", "images2D", *([APPLIED, "creationDateTime"] if is_merge else [])]
        for child in (child for child in children(root) if child.elementName() not in skipped):
            if not output.root().isDefined(carrier.name(child.elementName())):
                carrier.carry(child, output.root())
            elif not scan:  # a later scan of this file finds what the first one brought
                carrier.lost.append(f"the element {child.elementName()!r}, which another file also has")
    if carrier.lost:
        file.warn(f"its E57 output lacks {', '.join(dict.fromkeys(carrier.lost))}; keep the original")


def _appended(carrier: Carrier, kind: str, node: Any) -> tuple[Any, str]:
    """An empty scan or image, with the GUID of `node` unless the output already has that."""
    siblings, guid = carrier.output.root()[kind], text_at(node, "guid")
    if not guid or any(text_at(other, "guid") == guid for other in children(siblings)):
        guid = new_guid()
    siblings.append(copy := libe57.StructureNode(carrier.output))
    put(copy, {"guid": guid})
    return copy, guid


def _copy_image(image: Any, owner: str, transform: Floats, carrier: Carrier) -> None:
    copy, _ = _appended(carrier, "images2D", image)
    put(copy, {_OWNER: owner} if owner else {})
    pose = pose_of(image)
    is_projected = any(image.isDefined(f"{kind}Representation") for kind in ("pinhole", "spherical", "cylindrical"))
    if pose is not None or is_projected:
        put_pose(copy, nearest_rigid(transform if pose is None else transform @ pose))
    carrier.carry_children(image, copy, but=("guid", "pose", _OWNER))


def _copy_scan(file: E57File, scan: Any, name: str, transform: Floats, carrier: Carrier) -> str:
    """Returns its GUID in the output."""
    copy, guid = _appended(carrier, "data3D", scan)
    own, points = pose_of(scan), scan["points"]
    fields = stored_fields(libe57.StructureNode(points.prototype()))
    pose, stretch = split_off_pose(transform if own is None else transform @ own)
    changed = []
    if _stretches(points, fields, stretch):
        changed = [*(axis for axis in CARTESIAN + SPHERICAL if axis in fields), *names_for(NORMAL, fields)]
        file.warn("an E57 pose cannot hold the matrix's scale, so that is applied to the points themselves")
    has_shift = own is not None and own[:3, 3].any()
    origin = np.zeros(3) if has_shift or SPHERICAL[0] in fields else _local_origin(points, stretch)
    if origin.any():
        stretch = stretch if changed else np.eye(4)
        changed = changed or list(CARTESIAN)
    put_pose(copy, pose @ translation(origin))
    bounds = ("cartesianBounds", "sphericalBounds") if changed else ()
    carrier.carry_children(scan, copy, but=("guid", "pose", "points", "indexBounds", *bounds))
    put(copy, {} if copy.isDefined("name") else {"name": name})
    is_raster = SPHERICAL[0] in fields or "rowIndex" in fields
    if (origin.any() or not (is_raster or has_shift)) and not copy.isDefined(NO_STATION):
        put(copy, {NO_STATION: 1})
    ends = {index: f"indexBounds/{index.replace('Index', 'Maximum')}" for index in INDEXES}
    greatest = {index: int(scan[end].value()) for index, end in ends.items() if scan.isDefined(end)}
    kinds = {field: np.float64 if field in changed else exact_kind(node) for field, node in fields.items()}
    corners: list[Floats] = []

    def chunks() -> Iterator[Fields]:
        with tracking(f"Reading {file.path.name}", points.childCount()) as advance:
            for chunk in read_records(points, kinds):
                chunk |= _stretched(chunk, stretch, origin, changed) if changed else {}
                for index in (index for index in INDEXES if index in chunk):
                    greatest[index] = max(greatest.get(index, 0), int(chunk[index].max()))
                corners.extend(_corners(chunk) if changed else ())
                yield {carrier.name(field): values for field, values in chunk.items()}
                advance(len(next(iter(chunk.values()))))

    copy.set("points", records := carrier.empty_records(points, as_doubles=changed))
    carrier.require_all(points, write_records(records, {carrier.name(one): kinds[one] for one in kinds}, chunks()))
    put_index_bounds(copy, greatest)
    if corners:
        put_bounds(copy, *bounds_of([np.array(corners)]))
    return guid


def _local_origin(points: Any, stretch: Floats) -> Floats:
    """A place among points that are stored in map coordinates, or else 0 0 0."""
    for chunk in read_records(points, dict.fromkeys(CARTESIAN, float)):
        found = np.column_stack(list(chunk.values()))
        if len(found := found[np.isfinite(found).all(axis=1) & found.any(axis=1)]):
            middle = move(np.median(found, axis=0)[None], stretch)[0]
            # The odd fraction keeps it off the points' grid, since one at 0 0 0 would be read as no return.
            return middle.round() + OFF_GRID_M if np.abs(middle).max() > MAX_STORED_REACH_M else np.zeros(3)
    return np.zeros(3)


def _stretches(points: Any, fields: Fields, stretch: Floats) -> bool:
    strain = float(np.abs(stretch - np.eye(4)).max())
    if not EXACT_STRAIN < strain <= MAX_IGNORED_STRAIN:
        return strain > MAX_IGNORED_STRAIN
    distances = CARTESIAN if set(CARTESIAN) <= set(fields) else SPHERICAL[:1]
    columns = chain.from_iterable(chunk.values() for chunk in read_records(points, dict.fromkeys(distances, float)))
    reach = max((float(np.abs(np.nan_to_num(column)).max()) for column in columns), default=0.0)
    return strain * reach > MAX_IGNORED_MOVE_M


def _stretched(chunk: Fields, stretch: Floats, origin: Floats, wanted: list[str]) -> Fields:
    def stacked(names: Any) -> Floats:
        return np.column_stack([chunk[name] for name in names])

    changed: Fields = {}
    if set(CARTESIAN) <= set(chunk):
        points = stacked(CARTESIAN)
        returned = points.any(axis=1, keepdims=True)  # 0 0 0 must stay what it is
        changed |= zip(CARTESIAN, (move(points, stretch) - origin * returned).T, strict=True)
    if set(SPHERICAL) <= set(chunk):
        distance, azimuth, elevation = (chunk[name] for name in SPHERICAL)
        rays = move(from_spherical(np.ones_like(distance), azimuth, elevation), stretch)  # no return keeps a direction
        turned = (np.arctan2(rays[:, 1], rays[:, 0]), np.arctan2(rays[:, 2], np.hypot(rays[:, 0], rays[:, 1])))
        changed |= zip(SPHERICAL, (distance * lengths(rays), *turned), strict=True)
    if normal := names_for(NORMAL, chunk):
        changed |= zip(normal, turn_normals(stacked(normal), stretch).T, strict=True)
    return {name: changed[name] for name in wanted if name in changed}


def _corners(chunk: Fields) -> tuple[Floats, ...]:
    if not set(CARTESIAN) <= set(chunk):
        return ()
    points = np.column_stack([chunk[axis] for axis in CARTESIAN])
    points = points[np.isfinite(points).all(axis=1) & (chunk.get("cartesianInvalidState", 0) == 0)]
    return bounds_of([points]) if len(points) else ()
