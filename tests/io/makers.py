"""Small files, written by other libraries than ours."""

import warnings
from contextlib import contextmanager

import laspy
import numpy as np
import plyfile
from pye57 import E57, libe57
from pyproj import CRS

RGB = ("red", "green", "blue")


def scattered(count=60, seed=0):
    return np.random.default_rng(seed).uniform(-20, 20, (count, 3)).round(3)


@contextmanager
def no_warning():
    with warnings.catch_warnings(action="error"):
        yield


def geokeys(keys, doubles=()):
    """A negative key's value is a place among the doubles."""
    rows = [(1, 1, 0, len(keys))] + [
        (key, 0, 1, value) if key > 0 else (-key, 34736, 1, value) for key, value in keys.items()
    ]
    records = {34735: np.array(rows, "<u2").tobytes(), 34736: np.array(doubles, "<f8").tobytes()}
    return [laspy.VLR("LASF_Projection", number, "", data) for number, data in records.items()]


def las_file(path, points, fmt=6, *, minor=None, crs=None, extras=(), vlrs=(), bits=None, steps=(0.001,) * 3, **fields):
    header = laspy.LasHeader(point_format=fmt, version=f"1.{minor or (4 if fmt > 5 else 2)}")
    header.scales, header.offsets = steps, points[0].round()
    header.add_extra_dims(list(extras))
    header.vlrs.extend(vlrs)
    if crs:
        header.add_crs(CRS(crs))
    if bits is not None:
        header.global_encoding.value = bits
    las = laspy.LasData(header)
    las.x, las.y, las.z = points.T
    for name, values in fields.items():
        las[name] = np.full(len(points), values) if np.isscalar(values) else values
    las.write(path)
    return path


def ply_file(path, points, comments=(), **fields):
    rows = np.rec.fromarrays([*points.T, *fields.values()], names=["x", "y", "z", *fields])
    plyfile.PlyData([plyfile.PlyElement.describe(rows, "vertex")], comments=list(comments)).write(path)
    return path


def text_file(path, header, *columns, delimiter=","):
    np.savetxt(path, np.column_stack(columns), "%.15g", delimiter, header=header, comments="", encoding="utf-8")
    return path


def e57_file(path, *scans):
    """Each scan is its points, its fields, and the limits that it declares for "intensity" and "color"."""
    with E57(str(path), "w") as file:
        image = file.image_file
        for points, fields, limits in scans:
            columns = {f"cartesian{axis}": values for axis, values in zip("XYZ", points.T, strict=True)} | fields
            scan, prototype = libe57.StructureNode(image), libe57.StructureNode(image)
            scan.set("guid", libe57.StringNode(image, f"scan {len(file.data3d)}"))
            for kind, ends in limits.items():
                group = libe57.StructureNode(image)
                for name in ["intensity"] if kind == "intensity" else [f"color{channel.title()}" for channel in RGB]:
                    for end, value in zip(("Minimum", "Maximum"), ends, strict=True):
                        group.set(name + end, libe57.FloatNode(image, float(value)))
                scan.set(f"{kind}Limits", group)
            for name, values in columns.items():
                whole = values.dtype.kind != "f"
                ends = (int(values.min()), int(values.min()), int(values.max()) + 1) if whole else ()
                prototype.set(name, libe57.IntegerNode(image, *ends) if whole else libe57.FloatNode(image, 0.0))
            node = libe57.CompressedVectorNode(image, prototype, libe57.VectorNode(image, True))
            scan.set("points", node)
            file.data3d.append(scan)
            arrays, buffers = np.array(list(columns.values()), float), libe57.VectorSourceDestBuffer()
            for name, array in zip(columns, arrays, strict=True):
                buffers.append(libe57.SourceDestBuffer(image, name, array, len(array), True, True))
            writer = node.writer(buffers)
            writer.write(len(points))
            writer.close()
    return path


def ply_rows(path):
    return plyfile.PlyData.read(path, mmap=False)["vertex"].data
