"""Fits with a seventh unknown, the scale: a test of whether it is off, and ICP that solves for it."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy.core.geometry import Floats, evenly, move, quantile, row_dots, turn, unit_vectors
from dualreg_cy.core.motions import pose_about
from dualreg_cy.core.robust import LinearFactor, free_unknowns, geman_mcclure, optimise
from dualreg_cy.features.surface import Surface

from .icp import MIN_NORMAL_COS
from .patches import Patches

MIN_GROWTH = 0.002  # twice what a map grid's scale factor reaches
MAX_MISFIT_SHARE = 0.55  # of the gaps' median, that is left at a scale which fits clearly better
PATCH_SAMPLE = 800
MIN_PATCHES = 50
# Each round's robust scale comes from this quantile of the gaps. The first is lenient, since the places that tell a
# scale are the rigid fit's outliers.
SCALE_QUANTILES = (0.8, 0.5, 0.5, 0.5)
OUTLIER_MEDIANS = 3.0
ICP_POINTS = 800
ICP_SCALES_VOXELS = (2, 2, 2, 1.5, 1.5, 1, 1, 1, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3, 0.2, 0.2)
REACH_PER_SCALE = 3


@dataclass(frozen=True)
class ScaleMisfit:
    growth: float  # the factor by which the source would fit best, less 1
    is_clear: bool  # the fit at that scale is much better than the rigid one


NO_SCALE_MISFIT = ScaleMisfit(0.0, False)


def scale_misfit_of(patches: Patches, motion: Floats) -> ScaleMisfit:
    """Estimates by how much the source's scale is off, from the gaps that a rigid `motion` leaves at the patches."""
    if len(patches.gaps) < MIN_PATCHES:
        return NO_SCALE_MISFIT
    chosen = evenly(len(patches.gaps), PATCH_SAMPLE)
    rows = patches.rows.take(chosen, axis=1)
    rows = np.vstack([rows, (patches.centres.take(chosen, axis=1) * rows[3:]).sum(axis=0)])  # and for a growth
    rigid = patches.gaps[chosen] + np.einsum("i,in->n", motion, rows[:6])

    def kernel(gaps: Floats, share: float) -> Floats:
        return geman_mcclure(gaps, (OUTLIER_MEDIANS * quantile(np.abs(gaps), share) + 1e-30) ** 2)

    factor, lever = LinearFactor(rows, rigid, kernel), np.abs(patches.centres).max()
    fitted = optimise(factor, np.zeros(7), SCALE_QUANTILES, levers=np.array([lever] * 3 + [1] * 3 + [lever]))
    before, after = (quantile(np.abs(own), 0.75) for own in (rigid, factor.residuals_at(fitted)))
    growth = fitted[6]
    return ScaleMisfit(float(growth), bool(abs(growth) > MIN_GROWTH and after < MAX_MISFIT_SHARE * before))


def icp_with_scale(source: Surface, target: Surface, pose: Floats, level: bool, threads: int) -> tuple[Floats, float]:
    """Returns the pose with a scale, and the share of the overlap that resists a change of scale.

    Each cloud is drawn to the other, or the source would shrink.
    """
    free = free_unknowns(level, 7)
    for voxels in ICP_SCALES_VOXELS:
        reach = REACH_PER_SCALE * voxels * target.voxel
        forth, back = (
            _partners(source, target, pose, reach, threads),
            _partners(target, source, np.linalg.inv(pose), reach, threads),
        )
        ours = np.concatenate([forth[0], move(back[1], pose)])
        theirs = np.concatenate([forth[1], move(back[0], pose)])
        normals = np.concatenate([forth[2], unit_vectors(turn(back[2], pose))])
        if len(ours) < MIN_PATCHES:
            return pose, 0.0
        centre = ours.mean(axis=0)
        radius = float(np.sqrt(ours.var(axis=0).sum()))
        offsets = (ours - centre) / radius
        rows = np.vstack([np.cross(offsets, normals).T, normals.T, row_dots(offsets, normals)])
        factor = LinearFactor(rows, row_dots(ours - theirs, normals), geman_mcclure)
        step = optimise(factor, np.zeros(7), [(voxels * target.voxel) ** 2], free=free)
        pose = pose_about(centre, step[:3] / radius, step[3:6], np.exp(step[6] / radius)) @ pose
    # Least squares gives the part of the scale's row that no rigid motion can imitate.
    shares = gram(rows[free]) / len(ours)
    hold = shares[-1, -1] - shares[-1, :-1] @ np.linalg.lstsq(shares[:-1, :-1], shares[:-1, -1], rcond=None)[0]
    return pose, float(hold)


def _partners(
    mover: Surface, other: Surface, pose: Floats, reach: float, threads: int
) -> tuple[Floats, Floats, Floats]:
    """Returns a moved sample of `mover`, the nearest points of `other` and their normals, in the frame of `other`."""
    sample = mover.sample(ICP_POINTS)
    points = move(sample.points, pose)
    nearest = other.index.nearest(points.astype(np.float32), reach, threads)[0]
    normals = other.normals[nearest]
    is_alike = (nearest >= 0) & (np.abs(row_dots(unit_vectors(turn(sample.normals, pose)), normals)) > MIN_NORMAL_COS)
    return points[is_alike], other.points[nearest[is_alike]].astype(float), normals[is_alike].astype(float)
