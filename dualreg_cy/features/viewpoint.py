"""Where a scan was taken from. It orients the normals, and tells which space the scanner saw to be empty."""

import numpy as np

from dualreg_cy._kernels.visibility import Occluders, hidden_share, range_image
from dualreg_cy.core.geometry import Floats, Singles, evenly, lengths, quantile, row_dots, singles

from .surface import Sample, Surface

PIXEL_VOXELS = 0.3  # a pixel's width at the median range
IMAGE_SIDES = (32, 224)
SPLAT_VOXELS = 0.06  # the radius at which points are painted; wider would fatten silhouettes
DEPTH_MARGIN_VOXELS = 1.5  # closer to a surface than this, a point is neither behind nor in front of it
# From a true station only foliage, thinning and a moving sensor hide points. Between these two shares the origin
# is trusted if it faces the normals as the best viewpoint does, or if less is hidden from it.
SURELY_VISIBLE_SHARE = 0.015
SURELY_HIDDEN_SHARE = 0.15
MIN_SAME_FACING = 0.75
MAX_ORIGIN_DISTANCE = 20  # half-widths of the cloud; a farther origin belongs to a map, not a scanner
OVERHEAD_HALF_WIDTHS = 6

PROBES = 1000
SEARCH_RAYS = 128
SEARCH_STARTS = 64
SEARCH_ROUNDS = 3
SEARCH_TRIALS = 24
GRAZING_COS = 0.2  # scanners get few returns from surfaces seen flatter than this
DISTANCE_PENALTY = 0.05  # per e-fold of range: much is visible from far overhead, where no tripod stands


def find_viewpoint(
    points: Singles, surface: Surface, sensor: Floats | None, origin: Floats, threads: int
) -> tuple[Singles, bool]:
    """Returns the scanner's position, and whether it is evident instead of guessed.

    It is evident if the file states it, or if the cloud is visible from the file's origin.
    """
    if sensor is not None:
        return singles(sensor), True
    probes = surface.sample(PROBES)
    half_width, hidden = _median_range(probes.points), 1.0
    if np.linalg.norm(origin) < MAX_ORIGIN_DISTANCE * half_width:
        hidden = _hidden_from(singles(origin), points, probes, surface.voxel)
    if hidden < SURELY_VISIBLE_SHARE:
        return singles(origin), True
    best = _guess_viewpoint(surface, half_width, threads)
    if hidden < SURELY_HIDDEN_SHARE:
        sides = [row_dots(place - probes.points, probes.normals) > 0 for place in (singles(origin), best)]
        if (sides[0] == sides[1]).mean() > MIN_SAME_FACING or hidden < _hidden_from(
            best, points, probes, surface.voxel
        ):
            return singles(origin), True
    return best, False


def is_from_tripod(points: Singles, surface: Surface, origin: Floats) -> bool:
    """Tells whether a cloud that looks airborne was in fact scanned from its origin, and then thinned evenly."""
    probes = surface.sample(PROBES)
    is_among_points = np.linalg.norm(origin) < _median_range(probes.points)
    is_low = origin[2] < probes.points[:, 2].max()
    return bool(
        is_among_points
        and is_low
        and _hidden_from(singles(origin), points, probes, surface.voxel) < SURELY_VISIBLE_SHARE
    )


def far_above(surface: Surface) -> Singles:
    """Returns a viewpoint high over the cloud, which stands in for the whole flight of an airborne scanner."""
    return singles([0, 0, OVERHEAD_HALF_WIDTHS * _median_range(surface.sample(PROBES).points)])


def _median_range(points: Singles) -> float:
    return quantile(lengths(points), 0.5)


def _hidden_from(position: Singles, points: Singles, probes: Sample, voxel: float) -> float:
    """Returns the share of the probes that the cloud's own points hide from a position."""
    side = int(np.clip(2 * _median_range(probes.points - position) / (PIXEL_VOXELS * voxel), *IMAGE_SIDES))
    image = range_image(points, position, side, SPLAT_VOXELS * voxel)
    return hidden_share(image, position, probes.points, probes.normals, DEPTH_MARGIN_VOXELS * voxel)


def _guess_viewpoint(surface: Surface, half_width: float, threads: int) -> Singles:
    """Searches at random for the place from which the most of the surface is in plain sight."""
    occluders = Occluders(surface.points, surface.voxel)
    points, normals = surface.sample(SEARCH_RAYS).points, surface.sample(SEARCH_RAYS).normals

    def score(places: Singles) -> Singles:
        rays = [places[:, axis, None] - points[:, axis] for axis in range(3)]
        ranges = np.sqrt(rays[0] ** 2 + rays[1] ** 2 + rays[2] ** 2) + np.float32(surface.voxel)
        heights = rays[0] * normals[:, 0] + rays[1] * normals[:, 1] + rays[2] * normals[:, 2]
        squarely = np.minimum(1, np.abs(heights) / (GRAZING_COS * ranges))
        return (
            occluders.visible(points, normals, places, threads) * squarely - DISTANCE_PENALTY * np.log(ranges)
        ).mean(axis=1)

    rng = np.random.default_rng(0)
    starts = evenly(len(points), SEARCH_STARTS)
    heights = rng.choice([-1, 1], len(starts)) * half_width * 2 ** rng.uniform(-2.5, 2, len(starts))
    places = singles((points[starts] + normals[starts] * heights[:, None]) * rng.uniform(0.3, 1, (len(starts), 1)))
    scores = score(places)
    for halvings in range(SEARCH_ROUNDS):
        best = places[np.argsort(-scores)[: SEARCH_ROUNDS - halvings]]
        trials = singles(
            np.resize(best, (SEARCH_TRIALS, 3)) + rng.normal(0, half_width * 0.6 / 2**halvings, (SEARCH_TRIALS, 3))
        )
        places, scores = np.concatenate([places, trials]), np.concatenate([scores, score(trials)])
    return places[scores.argmax()]
