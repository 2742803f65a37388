"""Which stations belong on one plan."""

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, Ids

MIN_STOREY_M = 2.2  # no ceiling is lower
SAME_FLOOR_M = 0.6  # how much tripods on one floor differ in height
MIN_STACKED_SLOPE = 0.5  # stations above each other lie steeper than this, which streets and fields do not
NEARBY_STATIONS = 16
MAX_STOREYS = 40  # more is a shaft or a mast, whose plans would each hold one station


def storeys_of(stations: Floats) -> Ids:
    """For each station its storey, from 0 at the bottom. Lengths are in metres. A sloping site is one storey."""
    heights, levels = stations[:, 2], list[float]()
    if _are_stacked(stations):
        left = np.ones(len(heights), bool)
        while left.any():  # the most crowded height first, so that stations on the stairs make no storey
            near = (np.abs(heights[:, None] - heights) <= SAME_FLOOR_M) & left
            levels.append(float(np.median(heights[near[(near.sum(axis=1) * left).argmax()]])))
            left &= np.abs(heights - levels[-1]) >= MIN_STOREY_M
    if not 1 < len(levels) <= MAX_STOREYS:
        return np.zeros(len(heights), int)
    return np.abs(heights[:, None] - np.sort(levels)).argmin(axis=1)


def _are_stacked(stations: Floats) -> bool:
    if len(stations) < 2:
        return False
    apart, others = KDTree(stations[:, :2]).query(stations[:, :2], min(len(stations), NEARBY_STATIONS))
    rises = np.abs(stations[others, 2] - stations[:, 2:])
    return bool(((rises >= MIN_STOREY_M) & (rises > MIN_STACKED_SLOPE * apart)).any())
