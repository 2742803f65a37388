"""The part of an overlap whose smooth surfaces agree to the noise, at some pose near the reliefs' own.

Reliefs are blind to walls, and where a slope has slid they settle between what moved and what did not.
"""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy._kernels.arrays import gram
from dualreg_cy.core.geometry import Floats, scale_of
from dualreg_cy.core.motions import pose_of
from dualreg_cy.core.robust import LinearFactor, geman_mcclure, optimise
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.pairwise.refine.patches import NOISE_MARGIN, Patches, find_patches

from .fit import FINE_CELLS, ReliefFitter, TerrainFit

PROBES, MIN_PATCHES, MAX_MOVES = 2500, 100, 3
SECTORS = 8  # headings at which the overlap is halved; one of the halves is likely to be of one piece
SLACKS_CELLS = (1, 0.5, 0.25, 0.1, 0.04, 0, 0)
AGREEING_SIGMAS = 2.0
MIN_AGREEMENT = 0.3  # of the sloping surfaces. With less, the two sensors differ by more than their noise
MIN_GAIN = 1.08  # in agreement, over the reliefs' own pose
# An overlap is torn if a second pose has this much agreement to itself, and this share of what the best has to itself.
MIN_OWN_AGREEMENT, TORN_SHARE = 0.15, 0.6
MIN_HOLDING_WALLS = 8  # patches that face the weakest direction squarely, or their worth in slopes
HEIGHT_AND_TILTS = [0, 1, 5]  # of a motion


@dataclass(frozen=True)
class StablePart:
    motion: Floats | None = None  # in plan, as a matrix in the target's frame; None if the reliefs' pose is as good
    is_torn: bool = False  # another part of about its size agrees at another pose
    holds_plan: bool = False  # in every direction


def stable_part(patches: Patches, cells_from_target: Floats) -> StablePart:
    """Fits a motion from each half of the overlap, and takes the one at which the most sloping patches agree."""
    cell = 1 / scale_of(cells_from_target)
    upright = cells_from_target[:3, :3] * cell
    normals, places = upright @ patches.rows[3:], upright @ patches.centres
    slopes = np.maximum(0, normals[0] ** 2 + normals[1] ** 2 - patches.tilt_variances)
    if np.count_nonzero(slopes) < MIN_PATCHES:
        return StablePart()
    offsets = places - (centre := places.mean(axis=1))[:, None]
    radius = float(np.sqrt((offsets**2).sum(axis=0).mean()))
    rows = np.vstack([np.cross(offsets, normals, axis=0) / radius, normals])
    variances, shares = AGREEING_SIGMAS**2 * patches.variances, slopes / slopes.sum()

    steepness = slopes + slopes.mean()

    def fitted(start: Floats, chosen: Floats, slacks: tuple[float, ...], free: list[int] | None = None) -> Floats:
        def kernel(gaps: Floats, slack: float) -> Floats:
            return chosen * geman_mcclure(gaps, variances + (slack * cell) ** 2 * steepness)

        return optimise(LinearFactor(rows, patches.gaps, kernel), start, slacks, free=free)

    def agreement(motion: Floats) -> Floats:
        return shares * np.exp(-((patches.gaps + motion @ rows) ** 2) / (2 * variances))

    everywhere = np.ones(len(slopes))
    as_it_is = agreement(fitted(np.zeros(6), everywhere, SLACKS_CELLS, HEIGHT_AND_TILTS)).sum()
    headings = 2 * np.pi * np.arange(SECTORS) / SECTORS
    halves = np.outer(np.cos(headings), offsets[0]) + np.outer(np.sin(headings), offsets[1]) > 0
    starts = (fitted(np.zeros(6), half, SLACKS_CELLS) for half in (everywhere, *halves))
    motions = [fitted(start, everywhere, (0, 0)) for start in starts]
    agreements = np.array(list(map(agreement, motions)))
    if agreements[best := int(agreements.sum(axis=1).argmax())].sum() < MIN_AGREEMENT:
        return StablePart()
    ours, theirs = (np.maximum(0, sign * (agreements[best] - agreements)).sum(axis=1) for sign in (1, -1))
    is_torn = bool((theirs > np.maximum(MIN_OWN_AGREEMENT, TORN_SHARE * ours)).any())
    agrees = agreements[best] > shares / 2
    hold = np.linalg.eigvalsh(gram(rows[2:5], agrees))[0]
    holds_plan = bool(hold > MIN_HOLDING_WALLS + NOISE_MARGIN * patches.tilt_variances[agrees].sum())
    if agreements[best].sum() < MIN_GAIN * as_it_is:
        return StablePart(None, is_torn, holds_plan)
    in_plan = pose_of(motions[best] * [0, 0, 1 / radius, 1, 1, 0])
    frame = np.eye(4)
    frame[:3, :3], frame[:3, 3] = upright, -centre
    return StablePart(np.linalg.solve(frame, in_plan @ frame), is_torn, holds_plan)


def fit_on_stable_part(
    source: OrientedScan, target: OrientedScan, fitter: ReliefFitter, pose: Floats, threads: int
) -> TerrainFit | None:
    """Fits the reliefs on their finest grid, and then moves the pose in plan to where the stable part agrees."""
    terrain = fitter.fit(pose, FINE_CELLS)
    for _ in range(MAX_MOVES):
        if not terrain:
            break
        patches = find_patches(source, target, terrain.pose, PROBES, False, threads)
        part = stable_part(patches, np.linalg.inv(terrain.target_from_cells))
        if part.motion is None or not (moved := fitter.fit(part.motion @ terrain.pose, FINE_CELLS, rounds=0)):
            return replace(terrain, is_torn=part.is_torn, has_holding_surfaces=part.holds_plan)
        terrain = replace(moved, is_torn=part.is_torn, has_holding_surfaces=part.holds_plan)
    return terrain
