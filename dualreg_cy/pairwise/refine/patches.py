"""Smooth patches that both scans cover, and the equations that their gaps give for the pose."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.patches import fit_patches
from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.core.motions import pivot_change
from dualreg_cy.core.robust import Equations, geman_mcclure, normal_equations
from dualreg_cy.features.scan import OrientedScan

REACH_VOXELS = 0.7  # from a probe to each cloud
# Roughness over radius. Foliage and corners lie above this, and their gaps are biased, so no weight makes them safe.
MAX_ROUGHNESS = 0.3
# A noisy scanner makes everything rough, so the limit is at least twice the roughness of the smoothest fifth.
SMOOTHEST_SHARE = 0.2
ROUGHNESS_ALLOWANCE = 2
MIN_NOISE_VOXELS = 1e-5  # about what float32 resolves; exact data must not claim more
# Real scans also differ by what no one patch shows, such as a scanner's calibration. So no patch is trusted to
# better than this many median gaps, and beyond about that a gap is an outlier.
UNEXPLAINED_MEDIANS = 5
TILT_PER_ROUGHNESS = 0.35  # of a plane through a patch's 16 points
NOISE_MARGIN = 3  # a direction must be held this many times better than noise alone would seem to
CENTRE, NORMAL, HEIGHT, ROUGHNESS_SQ, RADIUS_SQ = slice(0, 3), slice(3, 6), 7, 9, 10  # rows that fit_patches returns


@dataclass(frozen=True)
class Patches:
    """Places where both scans are smooth, each with the gap between the two surfaces.

    A motion is a small turn about the target's origin and then a shift, of the source from the patches' pose.
    """

    rows: Floats  # 6 × N: how each gap changes with a motion
    gaps: Floats
    variances: Floats  # of the gaps
    tilt_variances: Floats  # of the normals, in radians²
    balance: Floats  # 6 × 6: restates rows for turns about the patches' middle, by how far those move them
    heights: Floats  # of one source point of each patch over the target's surface
    centres: Floats  # 3 × N

    def equations(self, motion: Floats, slack: float = 0.0) -> Equations:
        """Returns the information matrix and the gradient after a motion. A gap within `slack` is no outlier yet."""
        if not len(self.gaps):
            return np.zeros((6, 6)), np.zeros(6)
        gaps = self.gaps + np.einsum("i,in->n", motion, self.rows)
        weights = geman_mcclure(gaps, self.variances + (UNEXPLAINED_MEDIANS**2 * _median(gaps**2) + slack**2))
        information, gradient = normal_equations(self.rows, gaps, weights)
        # Noise in the normals would seem to hold flat ground in place, so directions held no better are left free.
        strengths, axes = np.linalg.eigh(self.balance @ information @ self.balance.T)
        noise = NOISE_MARGIN * float((weights * self.tilt_variances).sum())
        kept = (
            np.linalg.solve(self.balance, (axes * (1 - noise / np.maximum(strengths, noise))) @ axes.T) @ self.balance
        )
        return kept @ information, kept @ gradient

    def residuals(self, motion: Floats) -> Floats:
        return self.heights + np.einsum("i,in->n", motion, self.rows)


NO_PATCHES = Patches(np.empty((6, 0)), np.empty(0), np.empty(0), np.empty(0), np.eye(6), np.empty(0), np.empty((3, 0)))


def find_patches(
    source: OrientedScan, target: OrientedScan, pose: Floats, probes: int, oriented: bool, threads: int
) -> Patches:
    """Fits patches around up to `probes` places of each scan. If `oriented`, both must have seen the same side."""
    found, voxel = _smooth_patches(source, target, pose, probes, oriented, threads), source.scales.voxel
    if not found.size:
        return NO_PATCHES
    centres, (x, y, z, east, north, up, gaps, heights, support, roughness_sq, radius_sq) = found[CENTRE], found
    noise_sq = roughness_sq + (MIN_NOISE_VOXELS * voxel) ** 2
    typical_sq = _median(noise_sq)
    # One patch's roughness is itself noisy, hence the typical one beside it. What exceeds that is shape, whose bias
    # does not average out, hence the second factor.
    variances = (noise_sq + typical_sq) * (1 + noise_sq / typical_sq) / 4 / support
    rows = np.array([y * up - z * north, z * east - x * up, x * north - y * east, east, north, up])
    radius = np.sqrt(centres.var(axis=1).sum() + voxel**2)
    balance = pivot_change(centres.mean(axis=1)) / np.repeat([radius, 1], 3)[:, None]
    return Patches(rows, gaps, variances, noise_sq / radius_sq * TILT_PER_ROUGHNESS**2, balance, heights, centres)


def patch_heights(
    source: OrientedScan, target: OrientedScan, pose: Floats, probes: int, oriented: bool, threads: int
) -> Floats:
    """Returns the height of one source point over the target at each smooth patch, without building equations."""
    return _smooth_patches(source, target, pose, probes, oriented, threads)[HEIGHT]


def _smooth_patches(
    source: OrientedScan, target: OrientedScan, pose: Floats, probes: int, oriented: bool, threads: int
) -> Floats:
    """Returns the kernel's rows for the patches that are smooth enough, and seen from one side if `oriented`."""
    samples = [scan.scoring.sample(probes).points for scan in (source, target)]
    places = np.concatenate([move(samples[0], pose), samples[1]], dtype=np.float32)
    found = fit_patches(source.detail, target.detail, pose, places, REACH_VOXELS * source.scales.voxel, threads)
    if not found.size:
        return found
    roughness_sq = found[ROUGHNESS_SQ] / found[RADIUS_SQ]
    smoothest_sq = np.partition(roughness_sq, rank := int(SMOOTHEST_SHARE * len(roughness_sq)))[rank]
    usable = roughness_sq <= max(MAX_ROUGHNESS**2, ROUGHNESS_ALLOWANCE**2 * smoothest_sq)
    if oriented and source.view and target.view:
        eyes = np.array([move(source.view.position, pose), target.view.position])
        sides = np.einsum("ei,in->en", eyes, found[NORMAL]) > np.einsum("in,in->n", found[CENTRE], found[NORMAL])
        usable &= sides[0] == sides[1]
    return found.compress(usable, axis=1)


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
