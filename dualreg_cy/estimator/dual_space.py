"""Geometric proxies and the dual-space solver (the paper's section 5)."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.dual_space import solve_rounds
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy.core.geometry import Floats, Singles, evenly, lengths, move, singles

from .settings import EstimatorSettings
from .three_point import Anchors

# Most rounds only creep toward the answer, so they run on few proxies. More than MAX_PROXIES add no precision.
EARLY_PROXIES = 256
MAX_PROXIES = 1024
# Patches are laid out this many radii apart in one index, so that a search cannot reach the next one.
PATCH_SPACING_RADII = 8
MAX_PATCHES = 512  # patches overlap, so their memory would otherwise grow as anchors times points


@dataclass(frozen=True)
class Proxies:
    sources: Singles
    targets: PointIndex | None
    shifts: Singles | None = None  # patch-wise only: where each source proxy's patch lies in `targets`


NO_PROXIES = Proxies(np.empty((0, 3), np.float32), None)


def gather_proxies(
    source: Singles, target: Singles, anchors: Anchors, settings: EstimatorSettings, threads: int
) -> Proxies:
    """Collects the points of each thinned cloud within β of an anchor."""
    if not settings.geometry:
        return NO_PROXIES
    sources = near_anchors(source, anchors.sources, settings.proxy_radius, threads)
    targets = near_anchors(target, anchors.targets, settings.proxy_radius, threads)
    if not len(sources) or not len(targets):
        return NO_PROXIES
    if settings.patchwise:
        return _patches(sources, targets, anchors, settings.proxy_radius, threads)
    return Proxies(sources, PointIndex(targets, threads))


def near_anchors(points: Singles, anchor_points: Singles, radius: float, threads: int) -> Singles:
    nearest, _ = PointIndex(anchor_points, 1).nearest(points, radius, threads)
    return points.compress(nearest >= 0, axis=0)


def _patches(sources: Singles, targets: Singles, anchors: Anchors, radius: float, threads: int) -> Proxies:
    """Groups the proxies by anchor, so that a source proxy can only meet target proxies of the same anchor."""
    source_parts, target_parts, shifts = [], [], []
    for number, anchor in enumerate(evenly(len(anchors.ids), MAX_PATCHES)):
        shift = np.array(np.unravel_index(number, (8, 8, 8))) * PATCH_SPACING_RADII * radius - anchors.targets[anchor]
        source_parts.append(sources[lengths(sources - anchors.sources[anchor]) < radius])
        target_parts.append(targets[lengths(targets - anchors.targets[anchor]) < radius] + shift)
        shifts.append(np.broadcast_to(shift, source_parts[-1].shape))
    laid_out = singles(np.concatenate(target_parts))
    if not len(laid_out):
        return NO_PROXIES
    return Proxies(np.concatenate(source_parts), PointIndex(laid_out, threads), singles(np.concatenate(shifts)))


def adaptive_sigma(anchors: Anchors, settings: EstimatorSettings) -> float:
    """Returns a third of the largest residual among the most probable anchors."""
    trusted = slice(max(1, int(np.ceil(settings.sigma_share * len(anchors.ids)))))
    residuals = lengths(move(anchors.sources[trusted], anchors.pose) - anchors.targets[trusted])
    return max(float(residuals.max()) / 3, settings.min_sigma)


def solve_dual_space(anchors: Anchors, proxies: Proxies, settings: EstimatorSettings, threads: int) -> Floats:
    """Refines the anchors' pose on anchors and proxies together: first widely on few proxies, and then on more."""
    pose, sigma, count = anchors.pose, adaptive_sigma(anchors, settings), len(proxies.sources)
    for most, width in ((EARLY_PROXIES, max(sigma, settings.early_sigma)), (MAX_PROXIES, sigma)):
        chosen = evenly(count, most)
        pose = solve_rounds(
            anchors.sources,
            anchors.targets,
            proxies.sources.take(chosen, axis=0),
            proxies.targets,
            None if proxies.shifts is None else proxies.shifts[chosen],
            pose,
            threads,
            anchor_weight=settings.anchor_weight if settings.anchors else 0,
            sigma=width,
            tolerance=settings.convergence_distance,
            max_rounds=settings.max_rounds,
        )
    return pose
