"""Slices as shapes for inline SVG."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats

from .pictures import Window, round_below
from .slices import Profile, Slices

CUT_PX = (330, 220)
PROFILE_PX = (240, 220)
AXIS_PX = 58  # left of a profile, for its scale
MIN_PROFILE_REACH_M = 0.005  # so that good fits share one scale, and a tenth of a millimetre does not look like a fault
CUT_TRIM_SHARE = 0.15


@dataclass(frozen=True)
class ProfileDrawing:
    profile: Profile
    letter: str
    paths: list[str]
    lines: list[tuple[float, float]]  # of the grid: the distance off the surface, and its place in pixels
    middles: list[float]  # each scan's median, in pixels
    length: float
    mark: list[float]  # its place in the cut, in pixels


@dataclass(frozen=True)
class SliceDrawing:
    slices: Slices
    window: Window
    paths: list[str]
    profiles: list[ProfileDrawing]


def _dots(pixels: Floats) -> str:
    """A path of strokes with no length, which round caps make into dots."""
    return "".join(f"M{x:g} {y:g}h0" for x, y in np.unique(pixels.round(1), axis=0).tolist())


def slice_drawing(slices: Slices, is_metric: bool) -> SliceDrawing:
    marks = np.reshape([profile.place for profile in slices.profiles], (-1, 2))
    cut = np.concatenate(slices.cut)
    corners = np.quantile(cut, [CUT_TRIM_SHARE, 1 - CUT_TRIM_SHARE], axis=0) if len(cut) else np.zeros((1, 2))
    window = Window.fitting(np.concatenate([corners, marks]), *CUT_PX)
    paths = [_dots(pixels[window.holds(pixels)]) for pixels in map(window.pixels, slices.cut)]
    profiles = [
        _profile_drawing(profile, letter, window.pixels(profile.place).round().tolist(), is_metric)
        for profile, letter in zip(slices.profiles, "ABC", strict=False)
    ]
    return SliceDrawing(slices, window, paths, profiles)


def _profile_drawing(profile: Profile, letter: str, mark: list[float], is_metric: bool) -> ProfileDrawing:
    (width, height), both = PROFILE_PX, np.concatenate(profile.points)
    low, high = both.min(axis=0), both.max(axis=0)
    reach = 1.15 * max((high[1] - low[1]) / 2, MIN_PROFILE_REACH_M if is_metric else 1e-9)
    middle, length, step = (low + high) / 2, max(high[0] - low[0], 1e-9), round_below(reach / 2)
    scale = np.array([(width - AXIS_PX - 12) / length, -(height / 2 - 8) / reach])
    origin = np.array([(width + AXIS_PX) / 2, height / 2])
    levels = step * np.arange(np.ceil((middle[1] - reach) / step), np.floor((middle[1] + reach) / step) + 1)
    lines = [(level, round((level - middle[1]) * scale[1] + origin[1], 1)) for level in levels.tolist()]
    paths = [_dots((points - middle) * scale + origin) for points in profile.points]
    middles = [round((np.median(points[:, 1]) - middle[1]) * scale[1] + origin[1], 1) for points in profile.points]
    return ProfileDrawing(profile, letter, paths, lines, middles, length, mark)
