"""The arguments of a `Cloud`, taken from the clouds of laspy and Open3D."""

from typing import Any

import numpy as np

from .errors import InputError

COLOUR = ("red", "green", "blue")


def parts_of_laspy(las: Any) -> dict[str, Any]:
    from pyproj.exceptions import CRSError

    try:
        crs = las.header.parse_crs()
    except CRSError as error:
        raise InputError(f"laspy cannot parse the cloud's CRS ({error}); give the file's path instead") from error
    fields = {name: np.asarray(las[name]) for name in las.point_format.dimension_names if name not in ("X", "Y", "Z")}
    return {"points": las.xyz, "crs": crs, "fields": fields}


def parts_of_open3d(cloud: Any) -> dict[str, Any]:
    """Takes both of Open3D's kinds: `geometry.PointCloud` and `t.geometry.PointCloud`."""
    if hasattr(cloud, "point"):
        arrays = {name: values.cpu().numpy() for name, values in cloud.point.items()}
    else:
        arrays = {"positions": cloud.points, "normals": cloud.normals, "colors": cloud.colors}
        arrays = {name: np.asarray(values) for name, values in arrays.items() if len(values)}
    points, normals = arrays.pop("positions", np.empty((0, 3))), arrays.pop("normals", None)
    fields = dict(zip(COLOUR, arrays.pop("colors").T, strict=True)) if "colors" in arrays else {}
    fields |= {name: values[:, 0] if values.shape[1:] == (1,) else values for name, values in arrays.items()}
    return {"points": points, "normals": normals, "fields": fields}
