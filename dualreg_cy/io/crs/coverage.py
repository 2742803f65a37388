"""Whether a coordinate reference system can hold a cloud, by its area of use and its axes."""

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dualreg_cy.core.geometry import Floats

from .georeference import parts_of

EARTH_RADII_M = (6.33e6, 6.41e6)  # from under the poles to over the equator
# Countries use one zone well beyond its edge, as Norway does with UTM 33.
MARGIN_OF_WIDTH, MIN_MARGIN_M = 0.6, 50_000
LOCAL_REACH_M = 100_000  # site grids lie this near their origin, so no margin is given there


def objection_to(crs: CRS, centre: Floats) -> str | None:
    """Why a cloud about this centre cannot be in the system, if there is a reason."""
    plan, heights = parts_of(crs)
    outside = f"its coordinates, about {centre[0]:.0f} {centre[1]:.0f}, lie outside the area of {crs.name}"
    if heights and heights.axis_info[0].direction == "down":
        return f"the third axis of {crs.name} points down, and a cloud's points up"
    if plan.is_geographic:
        return outside if abs(centre[0]) > 360 or abs(centre[1]) > 90 else None
    if plan.is_geocentric:
        return None if EARTH_RADII_M[0] < np.linalg.norm(centre) < EARTH_RADII_M[1] else outside
    if not plan.is_projected or plan.geodetic_crs is None:
        return None
    try:
        to_grid = Transformer.from_crs(plan.geodetic_crs, plan, always_xy=True)
    except ProjError:  # PROJ lacks a few projections
        return None
    if (box := _area_in_grid(plan)) is None:
        return None if np.isfinite(to_grid.transform(centre[0], centre[1], direction="INVERSE")).all() else outside
    unit_m = plan.axis_info[0].unit_conversion_factor
    beyond, swapped_beyond = (np.max([box[0] - xy, xy - box[1]]) for xy in (centre[:2], centre[1::-1]))
    if _is_left_handed(to_grid, box.mean(axis=0)) and not beyond <= 0 < swapped_beyond:
        axes = " and ".join(axis.name.lower() for axis in plan.axis_info[:2])
        return f"the axes of {crs.name}, {axes}, are left-handed, and the cloud's are not; use an east and north form"
    is_local = np.abs(centre[:2]).max() * unit_m < LOCAL_REACH_M
    margin = 0 if is_local else max(MARGIN_OF_WIDTH * np.ptp(box, axis=0).min(), MIN_MARGIN_M / unit_m)
    if beyond <= margin:
        return None
    return outside + (", though they would fit with the first two axes swapped" if swapped_beyond <= 0 else "")


def _area_in_grid(plan: CRS) -> Floats | None:
    """The least and the greatest corner of the area of use. WKT 1 leaves the area out, so its code is looked up."""
    area = plan.area_of_use or (CRS.from_epsg(code).area_of_use if (code := plan.to_epsg()) else None)
    if area is None:
        return None
    try:
        # Areas are given in degrees from Greenwich, whatever the system's own meridian and angular unit.
        box = np.reshape(Transformer.from_crs(4326, plan, always_xy=True).transform_bounds(*area.bounds), (2, 2))
    except ProjError:
        return None
    return box if np.isfinite(box).all() else None


def _is_left_handed(to_grid: Transformer, place: Floats) -> bool:
    step = 1e-4
    angles = np.array(to_grid.transform(place[0], place[1], direction="INVERSE")) + np.array(
        [[0, 0], [step, 0], [0, step]]
    )
    grid = np.column_stack(to_grid.transform(*angles.T))
    return bool(np.isfinite(grid).all() and np.linalg.det(grid[1:] - grid[0]) < 0)
