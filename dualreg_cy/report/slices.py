"""Thin slices through the overlap of two scans: one cut at true scale, and profiles that show millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, Ids, evenly, lengths, move, row_dots

SEARCHED_POINTS = 25_000  # of each scan, among which flat spots are sought
CANDIDATES = 600
NEIGHBOURS = 24  # enough to tell a flat spot from an edge
FLAT_QUANTILE, FLAT_ROUGHNESS = 0.25, 2.5  # a spot is flat up to this many times the roughness at that quantile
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
    candidates = searched[0][evenly(len(searched[0]), 4 * CANDIDATES)]
    distances = trees[1].query(candidates, distance_upper_bound=voxel)[0]
    shared = candidates[np.isfinite(distances)]
    enough = len(shared) and min(map(len, searched)) >= NEIGHBOURS
    spots = _spots(shared[evenly(len(shared), CANDIDATES)], trees) if enough else []
    upright = [spot for spot in spots if abs(spot.normal[2]) < UPRIGHT_COS]
    middle = np.median(shared if len(shared) else candidates, axis=0)
    across = 2 if upright else 1  # open ground shows nothing in a level cut
    axes, at = [0, 3 - across], upright[0].centre[2] if upright else middle[1]
    cuts = [_thinnest(np.abs(one[:, across] - at), CUT_VOXELS * voxel / 2, CUT_POINTS) for one in (source, target)]
    return Slices(
        (source[cuts[0][0]][:, axes], target[cuts[1][0]][:, axes]),
        bool(upright),
        2 * max(half for _, half in cuts),
        [profile for spot in spots if (profile := _profile(spot, (source, target), axes))],
    )


def _spots(candidates: Floats, trees: list[KDTree]) -> list[_Spot]:
    """A flat spot for each of the commonest directions that surfaces face."""
    own, other = (tree.data[tree.query(candidates, NEIGHBOURS)[1]] for tree in trees)
    centres = other.mean(axis=1)
    own, other = own - centres[:, None], other - centres[:, None]
    normals = np.linalg.eigh(np.einsum("nki,nkj->nij", other, other))[1][:, :, 0]
    heights = [row_dots(points, normals[:, None]) for points in (own, other)]
    gaps, roughness = heights[0].mean(axis=1), np.maximum(*(one.std(axis=1) for one in heights))
    radii = np.maximum(*(lengths(points).max(axis=1) for points in (own, other)))
    left = roughness <= FLAT_ROUGHNESS * np.quantile(roughness, FLAT_QUANTILE)
    left &= lengths(own.mean(axis=1) - gaps[:, None] * normals) <= MAX_OFF_CENTRE * radii
    alike, spots = np.abs(np.einsum("ik,jk->ij", normals, normals)) > SAME_FACING_COS, list[_Spot]()
    while left.any() and len(spots) < MAX_PROFILES:
        group = np.flatnonzero(alike[((alike & left).sum(axis=1) * left).argmax()] & left)
        left[group] = False
        group = group[radii[group] <= np.median(radii[group])]  # where both scans are dense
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
