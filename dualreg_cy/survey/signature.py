"""A small stand-in for a scan, by which to guess which others it overlaps without loading them."""

from dataclasses import dataclass

import numpy as np

from .._kernels.matching import project
from ..geometry import Floats, Singles, evenly, lengths, row_dots, singles, unit_vectors
from ..pairwise.scan import Scan

OUTLINE_POINTS = 1000
POINT_PAIRS = 60_000
PAIR_BINS = 4096
BIN_VOXELS = 0.75
ANGLE_BINS = 8
MAX_DISTANCE_BINS = 48  # longer pairs seldom lie both in the overlap
SHAPE_FEATURES = 256
SHAPE_POINTS = 1000
SHAPE_BANDWIDTH = 0.3  # of unit-length descriptors


@dataclass(frozen=True)
class Signature:
    layout: Singles  # how the surfaces stand to each other
    shapes: Singles  # what the surfaces look like from nearby
    outline: Singles  # points from all over the scan


def signature_of(scan: Scan, threads: int) -> Signature | None:
    """Unchanged by any rigid motion, and independent of the other scans. None if the scan has no surfaces."""
    voxel = scan.scales.voxel
    if not (scan.has_shape(voxel, threads) and scan.has_shape(scan.scales.judging, threads)):
        return None
    surface, rng = scan.surface(voxel, threads), np.random.default_rng(0)
    points, normals = surface.sample(len(surface.supported))
    first, second = rng.integers(len(points), size=(2, POINT_PAIRS))
    offsets, normals = points.take(first, axis=0) - points.take(second, axis=0), normals.take([first, second], axis=0)
    heights, cosines = np.abs(row_dots(offsets, normals)), np.abs(row_dots(normals[0], normals[1]))
    sizes = (np.array([lengths(offsets) / 2, heights.max(axis=0), heights.min(axis=0)]) / (BIN_VOXELS * voxel)).astype(
        np.int64
    )
    keys = (
        sizes[0] * 1009
        + sizes[1] * 9176
        + sizes[2] * 30_011
        + (np.arccos(np.minimum(cosines, 1)) * (ANGLE_BINS * 2 / np.pi) + 0.5).astype(int) * 577
    )
    layout = np.sqrt(np.bincount(keys[sizes[0] < MAX_DISTANCE_BINS // 2] % PAIR_BINS, minlength=PAIR_BINS))
    # The mean of random Fourier features compares two sets of descriptors with no shared codebook.
    descriptors = scan.descriptors(voxel, False, threads)
    waves = singles(rng.normal(0, 1 / SHAPE_BANDWIDTH, (descriptors.shape[1], SHAPE_FEATURES)))
    phases = project(descriptors[evenly(len(descriptors), SHAPE_POINTS)], waves, threads)
    shapes = np.concatenate([np.cos(phases).mean(axis=0), np.sin(phases).mean(axis=0)])
    return Signature(unit_vectors(singles(layout)), singles(shapes), surface.sample(OUTLINE_POINTS)[0])


def likeness(signatures: list[Signature], threads: int) -> Floats:
    """For each two scans, how alike they are in what sets them apart from the survey's average."""
    total = np.zeros((len(signatures),) * 2, np.float32)
    for rows in (np.array([one.layout for one in signatures]), np.array([one.shapes for one in signatures])):
        rows = rows - rows.mean(axis=0)
        rows = singles(unit_vectors(rows / np.sqrt(rows.std(axis=0) + 1e-3 * rows.std() + 1e-30)))
        total += project(rows, singles(rows.T), threads)
    np.fill_diagonal(total, -np.inf)
    return total  # type: ignore[return-value]
