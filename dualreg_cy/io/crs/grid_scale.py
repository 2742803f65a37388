"""How far a map grid stretches the ground. No rigid motion can fit a scan to a grid that stretches it much."""

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from dualreg_cy.core.geometry import Floats

from .georeference import Georeference, parts_of

# National grids stay within 0.3 % where they are used. Web Mercator is 0.7 % out even at the equator.
MAX_GRID_STRETCH = 0.005
PROBE_M = 100.0  # short enough for the scale to be constant, and long enough for rounding not to show


def grid_scale(georeference: Georeference, position: Floats) -> float | None:
    """Grid length over ellipsoid length at a position in file coordinates, in the direction furthest from 1.

    None if there is no projection, or the position lies outside it.
    """
    if (crs := georeference.crs) is None or not (grid := parts_of(crs)[0]).is_projected:
        return None
    geodetic, ellipsoid = grid.geodetic_crs, grid.get_geod()
    if geodetic is None or ellipsoid is None:
        return None
    probes = np.array([[0, 0], [1, 0], [0, 1]]) * PROBE_M / grid.axis_info[0].unit_conversion_factor + position[:2]
    try:
        to_angles = Transformer.from_crs(grid, geodetic, always_xy=True)
        angles = to_angles.transform(probes[:, 0], probes[:, 1], errcheck=True)
    except ProjError:
        return None
    longitudes, latitudes = np.degrees(np.array(angles) * geodetic.axis_info[0].unit_conversion_factor)
    azimuths, _, lengths_m = ellipsoid.inv(longitudes[[0, 0]], latitudes[[0, 0]], longitudes[1:], latitudes[1:])
    ground = lengths_m * np.array([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))])
    if not np.isfinite(ground).all() or not np.linalg.det(ground):
        return None
    scales = PROBE_M / np.linalg.svd(ground, compute_uv=False)
    return float(scales[np.abs(scales - 1).argmax()])


def stretch_objection(georeference: Georeference, position: Floats) -> str | None:
    """Why a cloud at this position should not be registered in this grid, if there is a reason."""
    scale, crs = grid_scale(georeference, position), georeference.crs
    if scale is None or crs is None or abs(scale - 1) <= MAX_GRID_STRETCH:
        return None
    return (
        f"its grid, {crs.name}, has a scale of {scale:.4f} here, so its lengths are {abs(scale - 1):.1%} off those on "
        "the ground; project it to a local grid such as UTM first"
    )
