"""A small stand-in for a scan, by which to guess which others it overlaps without loading them.

It is a hashed histogram over pairs of flat spots: their distance, each one's height over the other's plane, and the
angle between them. Two scans that see the same walls share those angles exactly, wherever the scanners stood.
"""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.matching import project
from dualreg_cy.core.geometry import Floats, Ids, Singles, evenly, lengths, row_dots, singles, unit_vectors
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.surface import Surface

OUTLINE_POINTS = 1000
MAX_FLATNESS = 0.002  # of a spot's variances, across over along: its normal is then good to about a degree
MIN_FLAT_SHARE = 0.1  # of a rough scan's points are used all the same
SPOTS = 1500
SPOT_PAIRS = 50_000
BINS = 16_384
HEIGHT_BIN_VOXELS = 3
DISTANCE_BIN_VOXELS = 6
ANGLE_BIN_DEG = 0.75
MAX_DISTANCE_VOXELS = 60  # longer pairs seldom lie both in the overlap
COUNT_POWER = 0.25  # whether a bin is filled says more than how full it is
PARALLEL_COS = 0.97
# Far-apart scans of one kind of place share a trend, and in a large survey those outnumber the true neighbours.
MANY_SCANS = 100  # among fewer, a trend cannot be told from a cluster of overlapping scans
MAX_TREND_SCANS = 2.0  # no pattern counts for more than one that this many scans have in common
_HASH_FACTORS = (1009, 9176, 30_011, 577)


@dataclass(frozen=True)
class Signature:
    layout: Singles
    outline: Singles  # points from all over the scan


def signature_of(scan: Scan, threads: int) -> Signature | None:
    """Returns a signature that no rigid motion changes, or None if the scan has no surfaces."""
    voxel = scan.scales.voxel
    if not scan.can_be_scored:
        return None
    surface, rng = scan.scoring, np.random.default_rng(0)
    pairs = _flat_spots(surface, rng, threads)[rng.integers(SPOTS, size=(2, SPOT_PAIRS))]
    points, normals = surface.points.take(pairs, axis=0), surface.normals.take(pairs, axis=0)
    offsets = (points[0] - points[1]) / np.float32(voxel)
    distances, heights = lengths(offsets), np.abs(row_dots(offsets, normals)) / HEIGHT_BIN_VOXELS
    angles = np.degrees(np.arccos(np.minimum(1, np.abs(row_dots(normals[0], normals[1])))))
    bins = distances / DISTANCE_BIN_VOXELS, np.maximum(*heights), np.minimum(*heights), angles / ANGLE_BIN_DEG + 0.5
    keys = np.sum([values.astype(np.int64) * factor for values, factor in zip(bins, _HASH_FACTORS, strict=True)], 0)
    counts = np.bincount(keys[distances < MAX_DISTANCE_VOXELS] % BINS, minlength=BINS)
    return Signature(unit_vectors(singles(counts) ** COUNT_POWER), scan.coarse.sample(OUTLINE_POINTS).points)


def _flat_spots(surface: Surface, rng: np.random.Generator, threads: int) -> Ids:
    """Draws flat points so that each direction of surface gets about as many as the ground does."""
    flatness = surface.flatness[surface.supported]
    flat = surface.supported[flatness <= max(MAX_FLATNESS, float(np.quantile(flatness, MIN_FLAT_SHARE)))]
    normals = surface.normals.take(flat, axis=0)
    parallel = np.abs(project(normals, normals[evenly(len(flat), 64)].T, threads)) > PARALLEL_COS
    weights = 1 / (parallel.mean(axis=1) + 0.02)
    return rng.choice(flat, SPOTS, p=weights / weights.sum())


def likeness(signatures: list[Signature], threads: int) -> Floats:
    """Returns how alike each two scans are in what sets them apart from the survey's average."""
    rows = np.array([signature.layout for signature in signatures])
    rows -= rows.mean(axis=0)
    rows = singles(unit_vectors(rows / np.sqrt(rows.std(axis=0) + 1e-3 * rows.std() + 1e-30)))
    alike = project(rows, rows.T, threads)
    if len(alike) >= MANY_SCANS:
        alike = _without_trends(alike)
    np.fill_diagonal(alike, -np.inf)
    return alike


def _without_trends(alike: Singles) -> Singles:
    weights, patterns = np.linalg.eigh(alike.astype(np.float64))
    rows = unit_vectors(patterns * np.sqrt(np.clip(weights, 0, MAX_TREND_SCANS)))
    return singles(rows @ rows.T)
