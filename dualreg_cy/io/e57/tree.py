"""An E57 file's tree of elements: opening one, making one, and the poses and records in it."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pye57 import libe57
from scipy.spatial.transform import Rotation

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.cloud_file import Fields
from dualreg_cy.io.limits import rows_per_chunk

CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
NUMERIC = (libe57.FloatNode, libe57.IntegerNode, libe57.ScaledIntegerNode)
WHOLE = np.longlong  # pye57 takes NumPy's other 64-bit integer for 32 bits, without a word

# Our extension is a stored format. Its version ends its address.
OWN_PREFIX, OWN_ADDRESS = "dualreg", "urn:dualreg:e57:1"
APPLIED = f"{OWN_PREFIX}:transforms"  # of a file: each matrix that we applied, as JSON
NO_STATION = f"{OWN_PREFIX}:poseIsNoStation"  # of a scan: its own origin is not known to be the scanner's position
CONSTANTS = f"{OWN_PREFIX}:constantFields"  # of a scan: the fields that have one value at all its points
INTENSITY_SHIFT = f"{OWN_PREFIX}:intensityShift"  # of a scan: what was added to its intensities and their limits
INDEXES = ("rowIndex", "columnIndex", "returnIndex")
# CloudCompare keeps a scan's stored points as float32, which beyond this is coarser than 0.1 mm.
MAX_STORED_REACH_M = 1000


def _cause(error: Exception) -> str:
    return str(error).strip().splitlines()[0]


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        image = libe57.ImageFile(str(path), "r")
        try:
            yield image
        finally:
            image.close()
    except (libe57.E57Exception, TypeError, AttributeError, UnicodeError) as error:
        raise InputError(f"{path}: the E57 file is truncated or damaged ({_cause(error)})") from error


@contextmanager
def writing() -> Iterator[None]:
    """Keeps a full disk from being blamed on the file that is being read."""
    try:
        yield
    except libe57.E57Exception as error:
        raise OSError(None, f"the E57 file could not be written ({_cause(error)})") from error


@contextmanager
def created(path: Path, wkt: str | None) -> Iterator[Any]:
    """A file with no scans yet."""
    with writing():
        image = libe57.ImageFile(os.fsencode(path), "w")
        try:
            image.extensionsAdd("", libe57.E57_V1_0_URI)
            image.extensionsAdd(OWN_PREFIX, OWN_ADDRESS)
            head = {
                "formatName": "ASTM E57 3D Imaging Data File",
                "guid": new_guid(),
                "versionMajor": libe57.E57_FORMAT_MAJOR,
                "versionMinor": libe57.E57_FORMAT_MINOR,
                "e57LibraryVersion": libe57.E57_LIBRARY_ID,
                "coordinateMetadata": wkt or "",
            }
            put(image.root(), head)
            for name in ("data3D", "images2D"):
                image.root().set(name, libe57.VectorNode(image, True))
            yield image
            image.close()
        finally:
            if image.isOpen():
                image.cancel()


def new_guid() -> str:
    return f"{{{uuid.uuid4()}}}"


def put(parent: Any, values: Mapping[str, Any]) -> None:
    """Adds text, numbers, and dictionaries of them."""
    image = parent.destImageFile()
    for name, value in values.items():
        if isinstance(value, dict):
            parent.set(name, group := libe57.StructureNode(image))
            put(group, value)
        elif isinstance(value, str):
            parent.set(name, libe57.StringNode(image, value))
        else:
            parent.set(name, (libe57.IntegerNode if isinstance(value, int) else libe57.FloatNode)(image, value))


def children(node: Any) -> list[Any]:
    return [node[number] for number in range(node.childCount())]


def listed(root: Any, name: str) -> list[Any]:
    return children(root[name]) if root.isDefined(name) else []


def text_at(node: Any, name: str) -> str:
    return str(node[name].value()) if node.isDefined(name) else ""


def pose_of(node: Any) -> Floats | None:
    """Of a scan or an image: from its own frame to the file's."""
    if not node.isDefined("pose"):
        return None
    pose = np.eye(4)
    if node["pose"].isDefined("translation"):
        pose[:3, 3] = [node["pose"]["translation"][axis].value() for axis in "xyz"]
    if node["pose"].isDefined("rotation"):
        quaternion = [node["pose"]["rotation"][part].value() for part in "xyzw"]
        if any(quaternion):
            pose[:3, :3] = Rotation.from_quat(quaternion).as_matrix()
    return pose


def put_pose(node: Any, pose: Floats) -> None:
    x, y, z, w = Rotation.from_matrix(pose[:3, :3]).as_quat(canonical=True).tolist()
    shift = dict(zip("xyz", pose[:3, 3].tolist(), strict=True))
    put(node, {"pose": {"rotation": {"w": w, "x": x, "y": y, "z": z}, "translation": shift}})


def put_index_bounds(scan: Any, greatest: Mapping[str, int]) -> None:
    """They start at 0 whatever the least index is, since CloudCompare fails on any others."""
    ends: dict[str, int] = {}
    for name, most in greatest.items():
        ends |= {name.replace("Index", "Minimum"): 0, name.replace("Index", "Maximum"): most}
    put(scan, {"indexBounds": ends} if ends else {})


def put_bounds(scan: Any, low: Floats, high: Floats) -> None:
    ends = {"Minimum": low.tolist(), "Maximum": high.tolist()}
    put(scan, {"cartesianBounds": {axis + end: ends[end][i] for i, axis in enumerate("xyz") for end in ends}})


def applied_transforms(path: Path) -> list[str]:
    with opened(path) as image:
        is_ours = OWN_PREFIX in map(image.extensionsPrefix, range(image.extensionsCount()))
        return [node.value() for node in listed(image.root(), APPLIED)] if is_ours else []


def record_transform(image: Any, transform: Floats) -> None:
    if not image.root().isDefined(APPLIED):
        image.root().set(APPLIED, libe57.VectorNode(image, True))
    image.root()[APPLIED].append(libe57.StringNode(image, json.dumps(transform.tolist())))


def _buffers(node: Any, arrays: Fields) -> Any:
    """Floats hold a field's values. Integers hold what is stored, before any scale."""
    buffers = libe57.VectorSourceDestBuffer()
    for name, array in arrays.items():
        scaled = array.dtype.kind == "f"
        buffers.append(libe57.SourceDestBuffer(node.destImageFile(), name, array, len(array), True, scaled))
    return buffers


def read_records(node: Any, kinds: Mapping[str, Any]) -> Iterator[Fields]:
    """The fields of these types, as views that last until the next chunk. A damaged file may end early."""
    if not (left := node.childCount()):
        return
    arrays = {name: np.empty(min(left, rows_per_chunk(8 * len(kinds))), kind) for name, kind in kinds.items()}
    reader = node.reader(_buffers(node, arrays))
    try:
        while left and (read := min(reader.read(), left)):
            left -= read
            yield {name: array[:read] for name, array in arrays.items()}
    finally:
        reader.close()


def write_records(node: Any, kinds: Mapping[str, Any], chunks: Iterable[Mapping[str, NDArray[Any]]]) -> int:
    """Returns how many there were. The node must already be in the file's tree."""
    count, capacity = 0, rows_per_chunk(8 * len(kinds))
    arrays = {name: np.empty(capacity, kind) for name, kind in kinds.items()}
    with writing():
        writer = node.writer(_buffers(node, arrays))
    try:
        for chunk in chunks:
            size = len(chunk[next(iter(kinds))])
            for start in range(0, size, capacity):
                rows = min(capacity, size - start)
                for name, array in arrays.items():
                    array[:rows] = chunk[name][start : start + rows]
                with writing():
                    writer.write(rows)
            count += size
        if not count:
            writer.write(0)
    finally:
        with writing():
            writer.close()
    return count
