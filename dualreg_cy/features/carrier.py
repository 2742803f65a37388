"""Whoever carries a scanner is at the same place in all its scans, and so would fit any two of them at one station."""

import numpy as np

from dualreg_cy.core.geometry import Singles, lengths

REACH_M = 1.0  # of an arm, a pole or a backpack
MIN_GAP = 1.25  # as a ratio of ranges. Neighbouring returns from one surface differ by far less
MAX_CARRIED_SHARE = 0.1  # of the thinned points. More is the subject of a close scan


def carried_range(points: Singles, station: Singles) -> float:
    """Returns the range within which all is taken to move with the scanner, or 0.

    The site's surfaces run on to all ranges. What lies within reach, inside a shell of empty space, joins none of them.
    """
    ranges = lengths(points - station)
    near = np.append(np.sort(ranges[ranges < MIN_GAP * REACH_M]), MIN_GAP * REACH_M)
    is_gap = near[1:] > MIN_GAP * near[:-1]
    gaps = np.flatnonzero(is_gap[: int(MAX_CARRIED_SHARE * len(points))])
    return float(near[gaps[-1]] + near[gaps[-1] + 1]) / 2 if len(gaps) else 0.0
