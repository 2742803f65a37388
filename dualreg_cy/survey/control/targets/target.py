"""A target as one scan measured it, and what is needed to measure one."""

from dataclasses import dataclass
from typing import Literal

from dualreg_cy.core.geometry import Floats

MIN_RADIUS_M, MAX_RADIUS_M = 0.03, 0.13  # spheres are sold from 70 to 250 mm across
REACH_M = 0.22  # from a candidate's centre: the largest target, and the empty shell around it


@dataclass(frozen=True)
class Target:
    kind: Literal["sphere", "checkerboard"]
    centre: Floats
    covariance: Floats  # of the centre; for a sphere 4×4, with the radius last
    radius: float = 0.0


@dataclass(frozen=True)
class Viewpoint:
    """Where a scan was taken from, and how precisely."""

    position: Floats
    is_evident: bool  # else the position is a guess, and rays from it mean little
    range_noise: float
