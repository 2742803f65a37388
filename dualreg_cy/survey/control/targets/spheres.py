"""Finds spheres of any usual size, and tells them from poles, corners and foliage."""

from collections.abc import Sequence

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, row_dots, unit_vectors

from .sampling import best_apart, neighbourhoods
from .target import MAX_RADIUS_M, MIN_RADIUS_M, Target, Viewpoint

SEED_VOXEL_M, NEIGHBOURS, NEIGHBOUR_RADIUS_M = 0.08, 24, 0.11
MIN_POINTS = 10  # four unknowns, and enough left over to show that it is a sphere
MAX_CANDIDATES = 300
MAX_ROUGHNESS_NOISES = 1.6  # a strip of a pole as wide as a sphere is rougher than this
ON_SURFACE_NOISES = 4.0
MIN_INCIDENCE_COS = 0.4  # range noise vanishes from the surface's normal at the rim, but other errors do not
SHELL_RADII = 1.5  # a sphere stands free: out to here there is only its mount, and stray points at its rim
MAX_SHELL_SHARE = 0.2
MIN_SPREAD = 0.3  # of the radius, in the second direction; a whole face has 0.5, and a ring around a pole far less
MAX_RADIUS_SIGMA = 0.05  # of the radius
SAME_SIZE_SIGMAS, SAME_SIZE_M = 3.0, 5e-4  # the second is how well spheres of one kind are made and measured
ROUNDS = 8


def sphere_candidates(points: Floats, noise: float) -> Floats:
    """Returns the centres of the patches that a sphere of a likely size fits."""
    seeds, offsets, present = neighbourhoods(points, SEED_VOXEL_M, NEIGHBOURS, NEIGHBOUR_RADIUS_M, MIN_POINTS - 2)
    centres, radii = _algebraic_fit(offsets[..., :3], present)
    gaps = (lengths(offsets[..., :3] - centres[:, None]) - radii[:, None]) * present
    roughness = np.sqrt((gaps**2).sum(axis=1) / (present.sum(axis=1) - 4))
    likely = (radii > MIN_RADIUS_M) & (radii < 1.2 * MAX_RADIUS_M) & (roughness < MAX_ROUGHNESS_NOISES * noise)
    return best_apart((seeds + centres)[likely], -roughness[likely], MIN_RADIUS_M, MAX_CANDIDATES)


def _algebraic_fit(points: Floats, present: Floats) -> tuple[Floats, Floats]:
    rows = np.concatenate([2 * points, present[..., None]], axis=-1)
    across = rows.transpose(0, 2, 1)
    found = np.linalg.solve(across @ rows + 1e-12 * np.eye(4), across @ row_dots(points, points)[..., None])[..., 0]
    return found[:, :3], np.sqrt(np.abs(found[:, 3] + row_dots(found[:, :3], found[:, :3])))


def measure_sphere(points: Floats, centre: Floats, viewpoint: Viewpoint) -> Target | None:
    """Fits a sphere to all the points near a candidate, or returns None unless they show one that stands free."""
    distances = np.sort(lengths(points - centre))
    if len(points) < MIN_POINTS:
        return None
    radius = float(np.median(distances[distances < SHELL_RADII * distances[MIN_POINTS // 2]]))
    limit = ON_SURFACE_NOISES * viewpoint.range_noise
    for round_ in range(ROUNDS):
        gaps = lengths(points - centre) - radius
        on = np.abs(gaps) < (2 * limit if round_ < 2 else limit)
        strays = (~on & (gaps < (SHELL_RADII - 1) * radius)).sum()
        if on.sum() < MIN_POINTS or strays > (1 if round_ < 2 else MAX_SHELL_SHARE) * on.sum():
            return None
        outward = unit_vectors(points[on] - centre)
        facing = (
            row_dots(outward, unit_vectors(viewpoint.position - points[on]))
            if viewpoint.is_evident
            else np.ones(on.sum())
        )
        sigmas = viewpoint.range_noise * np.maximum(facing, MIN_INCIDENCE_COS)
        rows = np.column_stack([outward, np.ones(len(outward))]) / sigmas[:, None]
        covariance = np.linalg.inv(rows.T @ rows + 1e-6 * np.eye(4))
        change = covariance @ (rows.T @ (gaps[on] / sigmas))
        centre, radius = centre + change[:3], radius + float(change[3])
        if not MIN_RADIUS_M < radius < MAX_RADIUS_M:
            return None
    roughness = np.sqrt(((gaps[on] / sigmas) ** 2).sum() / (on.sum() - 4))
    spread = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(outward.T))[1]))
    is_sharp = np.sqrt(covariance[3, 3]) < MAX_RADIUS_SIGMA * radius
    if roughness > MAX_ROUGHNESS_NOISES or spread < MIN_SPREAD or not is_sharp or np.median(facing) < 0:
        return None
    return Target("sphere", centre, covariance * max(1, roughness**2), radius)


def with_shared_sizes(targets: Sequence[Target]) -> list[Target]:
    """Gives spheres of one size their common radius, which makes each centre about twice as sure in depth."""
    found = list(targets)
    spheres = np.array([number for number, target in enumerate(targets) if target.kind == "sphere"], int)
    while len(spheres):
        radii = np.array([targets[number].radius for number in spheres])
        variances = np.array([targets[number].covariance[3, 3] for number in spheres]) + SAME_SIZE_M**2
        surest = variances.argmin()
        alike = (radii - radii[surest]) ** 2 <= SAME_SIZE_SIGMAS**2 * (variances + variances[surest])
        radius = float(np.average(radii[alike], weights=1 / variances[alike]))
        for number in spheres[alike] if alike.sum() > 1 else ():
            own = targets[number]
            gain = own.covariance[:, 3] / (own.covariance[3, 3] + SAME_SIZE_M**2)
            covariance = own.covariance - np.outer(gain, own.covariance[3])
            found[number] = Target("sphere", own.centre + gain[:3] * (radius - own.radius), covariance, radius)
        spheres = spheres[~alike]
    return found
