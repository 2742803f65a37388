"""Thin slices through the overlap of two scans: one cut at true scale, and profiles that show millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, Ids, evenly, lengths, move, row_dots

SEARCHED_POINTS = 25_000  # of each scan, among which flat spots are sought
CANDIDATES = 800
NEIGHBOURS = 24  # enough to tell a flat spot from an edge
# A spot is flat up to so many times the roughness at this quantile: of all spots, and of those that face its way. The
# first is wide because range noise shows fully on walls, and hardly on ground that is seen at a slant.
FLAT_QUANTILE, FLAT_ROUGHNESS, SMOOTH_ROUGHNESS = 0.25, 5.0, 1.5
MIN_WALL_PLACES = 5
MAX_OFF_CENTRE = 0.5  # of a spot's radius, for each scan's points: both must cover it, or the plane is extrapolated
SAME_FACING_COS = 0.8
GAP_QUANTILE = 0.75  # of like-facing spots: the best would flatter, and the worst is something that moved
MAX_PROFILES = 3  # as many as there are directions to be wrong in
PROFILE_POINTS, CUT_POINTS = 150, 1200  # of each scan
UPRIGHT_COS = 0.5
CUT_VOXELS = 0.5  # the thickest cut

Both = tuple[Floats, Floats]  # the source's, and the target's


@dataclass(frozen=True)
class Profile:
    """Across a flat surface that both scans show."""

    points: Both  # the distance along the surface, and that off the target's plane
    place: Floats  # in the cut's two coordinates
    is_upright: bool
    thickness: float
    gap: float  # of the source's surface from the target's


@dataclass(frozen=True)
class Slices:
    cut: Both  # x and y, or for a vertical cut x and z
    is_level: bool
    thickness: float
    profiles: list[Profile]

    def __str__(self) -> str:
        return "sliced for the report"


@dataclass(frozen=True)
class _Spot:
    centre: Floats
    normal: Floats
    radius: float
    depth: float  # off its plane, within which both scans' surfaces lie


def slices_of(source: Floats, target: Floats, voxel: float) -> Slices:
    """Both scans are in one frame, with z up."""
    searched = [points[evenly(len(points), SEARCHED_POINTS)] for points in (source, target)]
    trees = [KDTree(points, balanced_tree=False, compact_nodes=False) for points in searched]
    spread = [_spread(points, voxel) for points in searched]
    shared = spread[0][np.isfinite(trees[1].query(spread[0], distance_upper_bound=voxel)[0])]
    spots, height = [], None
    if min(map(len, searched)) >= NEIGHBOURS:
        spots = _spots(shared[evenly(len(shared), CANDIDATES)], trees) if len(shared) else []
        height = _height_of_walls(spread, trees, voxel)
    across = 1 if height is None else 2  # open ground shows nothing in a level cut
    axes, at = [0, 3 - across], np.median((shared if len(shared) else spread[0])[:, 1]) if height is None else height
    cuts = [_thinnest(np.abs(one[:, across] - at), CUT_VOXELS * voxel / 2, CUT_POINTS) for one in (source, target)]
    return Slices(
        (source[cuts[0][0]][:, axes], target[cuts[1][0]][:, axes]),
        height is not None,
        2 * max(half for _, half in cuts),
        [profile for spot in spots if (profile := _profile(spot, (source, target), axes))],
    )


def _spread(points: Floats, voxel: float) -> Floats:
    """One point in each cell, or the ground under the tripod would outnumber all walls."""
    cells = np.floor((points - points.min(axis=0)) / (voxel / 2)).astype(np.int64)
    return points[np.unique(cells @ [1 << 42, 1 << 21, 1], return_index=True)[1]]


def _planes(places: Floats, tree: KDTree) -> tuple[Floats, Floats, Floats]:
    """Of a scan's points nearest to each place: their centre, the points about it, and their normal."""
    near = tree.data[tree.query(places, NEIGHBOURS)[1]]
    centres = near.mean(axis=1)
    near = near - centres[:, None]
    return centres, near, np.linalg.eigh(np.einsum("nki,nkj->nij", near, near))[1][:, :, 0]


def _height_of_walls(spread: list[Floats], trees: list[KDTree], voxel: float) -> float | None:
    """Where both scans have the most upright surface, whether or not they agree on it."""
    heights = []
    for points, tree in zip(spread, trees, strict=True):
        places = points[evenly(len(points), CANDIDATES)]
        heights.append(places[np.abs(_planes(places, tree)[2][:, 2]) < UPRIGHT_COS, 2])
    counts = np.minimum(*((np.abs(heights[0][:, None] - own) < voxel / 2).sum(axis=1) for own in heights))
    if counts.max(initial=0) < MIN_WALL_PLACES:
        return None
    # The foot of a wall would bring the floor into the cut.
    return float(np.quantile(heights[0][counts >= counts.max() / 2], 0.6))


def _spots(candidates: Floats, trees: list[KDTree]) -> list[_Spot]:
    """A flat spot for each of the commonest directions that surfaces face."""
    centres, other, normals = _planes(candidates, trees[1])
    own = trees[0].data[trees[0].query(candidates, NEIGHBOURS)[1]] - centres[:, None]
    heights = [row_dots(points, normals[:, None]) for points in (own, other)]
    gaps, roughness = heights[0].mean(axis=1), np.maximum(*(one.std(axis=1) for one in heights))
    radii = np.maximum(*(lengths(points).max(axis=1) for points in (own, other)))
    left = roughness <= FLAT_ROUGHNESS * np.quantile(roughness, FLAT_QUANTILE)
    left &= lengths(own.mean(axis=1) - gaps[:, None] * normals) <= MAX_OFF_CENTRE * radii
    alike, spots = np.abs(np.einsum("ik,jk->ij", normals, normals)) > SAME_FACING_COS, list[_Spot]()
    while left.any() and len(spots) < MAX_PROFILES:
        group = np.flatnonzero(alike[((alike & left).sum(axis=1) * left).argmax()] & left)
        left[group] = False
        group = group[roughness[group] <= SMOOTH_ROUGHNESS * np.quantile(roughness[group], FLAT_QUANTILE)]
        one = group[np.argsort(np.abs(gaps[group]))[int(GAP_QUANTILE * len(group))]]
        spots.append(_Spot(centres[one], normals[one], radii[one], abs(gaps[one]) + 4 * roughness[one] + 1e-9))
    return spots


def _profile(spot: _Spot, scans: Both, cut_axes: list[int]) -> Profile | None:
    is_upright = bool(abs(spot.normal[2]) < UPRIGHT_COS)
    normal = spot.normal if is_upright or spot.normal[2] > 0 else -spot.normal
    along = np.cross([0, 0, 1] if is_upright else [0, 1, 0], normal)
    along /= np.linalg.norm(along) or 1
    into = np.eye(4)
    into[:3, :3] = along, normal, np.cross(along, normal)
    kept, half = [], 0.0
    for points in scans:
        local = move(points[np.abs(points[:, 0] - spot.centre[0]) < 2 * spot.radius] - spot.centre, into)
        local = local[(np.hypot(local[:, 0], local[:, 2]) <= spot.radius) & (np.abs(local[:, 1]) <= spot.depth)]
        rows, own_half = _thinnest(np.abs(local[:, 2]), spot.radius, PROFILE_POINTS)
        if not len(rows):
            return None
        kept.append(local[rows, :2])
        half = max(half, own_half)
    gap = float(np.median(kept[0][:, 1]) - np.median(kept[1][:, 1]))
    return Profile((kept[0], kept[1]), spot.centre[cut_axes], is_upright, 2 * half, gap)


def _thinnest(offsets: Floats, limit: float, most: int) -> tuple[Ids, float]:
    """The rows nearest to a plane, and how far off it they reach."""
    rows = np.flatnonzero(offsets <= limit)
    rows = rows[np.argsort(offsets[rows], kind="stable")[:most]]
    return rows, float(offsets[rows].max(initial=0))
