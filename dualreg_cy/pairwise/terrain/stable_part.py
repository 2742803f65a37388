"""The part of an overlap whose smooth surfaces agree to the noise, at some pose near the reliefs' own.

Reliefs are blind to walls, and where a slope has slid they settle between what moved and what did not.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy._kernels.arrays import gram
from dualreg_cy.core.geometry import Floats, scale_of, translation
from dualreg_cy.features.scan import OrientedScan
from dualreg_cy.pairwise.refine.patches import NOISE_MARGIN, Patches, find_patches

from .fit import FINE_CELLS, ReliefFitter, TerrainFit

PROBES, MIN_PATCHES, MAX_MOVES = 2500, 100, 3
SECTORS = 8  # halves of the overlap, one of which is likely to be of one piece
SLACKS_CELLS = (1, 0.5, 0.25, 0.1, 0.04, 0, 0)
AGREEING_SIGMAS = 2.0
MIN_AGREEMENT = 0.3  # of the sloping surfaces. With less, the two sensors differ by more than their noise
MIN_GAIN = 1.08  # in agreement, over the reliefs' own pose
# Each of two poses has this much to itself, and the lesser this share of what the greater has.
MIN_OWN_AGREEMENT, TORN_SHARE = 0.15, 0.6
MIN_HOLDING_WALLS = 8  # patches that face the weakest direction squarely, or their worth in slopes
DAMPING = 1e-6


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

    def fitted(motion: Floats, chosen: Floats, free: list[int], slacks: tuple[float, ...]) -> Floats:
        motion, held, steepness = motion.copy(), rows[free], slopes + slopes.mean()
        for slack in slacks:
            gaps, spreads = patches.gaps + motion @ rows, variances + (slack * cell) ** 2 * steepness
            weights = chosen * spreads / (spreads + gaps**2) ** 2
            system = gram(held, weights)
            system += (DAMPING * np.trace(system) + 1e-300) * np.eye(len(free))
            motion[free] -= np.linalg.solve(system, held @ (weights * gaps))
        return motion

    def agreement(motion: Floats) -> Floats:
        return shares * np.exp(-((patches.gaps + motion @ rows) ** 2) / (2 * variances))

    everywhere, all_six = np.ones(len(slopes)), list(range(6))
    as_it_is = agreement(fitted(np.zeros(6), everywhere, [0, 1, 5], SLACKS_CELLS)).sum()
    headings = 2 * np.pi * np.arange(SECTORS) / SECTORS
    halves = np.outer(np.cos(headings), offsets[0]) + np.outer(np.sin(headings), offsets[1]) > 0
    starts = (fitted(np.zeros(6), half, all_six, SLACKS_CELLS) for half in (everywhere, *halves))
    motions = [fitted(start, everywhere, all_six, (0, 0)) for start in starts]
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
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec([0, 0, motions[best][2] / radius]).as_matrix()
    frame = np.eye(4)
    frame[:3, :3], frame[:3, 3] = upright, -centre
    return StablePart(
        np.linalg.solve(frame, translation(motions[best][3:] * [1, 1, 0]) @ turn @ frame), is_torn, holds_plan
    )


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
