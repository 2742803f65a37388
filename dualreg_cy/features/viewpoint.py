"""Where a scan was taken from. It orients the normals, and tells which space the scanner saw to be empty."""

from typing import NamedTuple

import numpy as np

from dualreg_cy._kernels.visibility import Occluders, hidden_share, range_image
from dualreg_cy.core.geometry import Floats, Singles, evenly, lengths, quantile, row_dots, singles

from .falloff import stations_by_falloff
from .scales import BASE_SHARE
from .shadows import Shadows, is_indoors, station_by_shadows
from .surface import Sample, Surface

PIXEL_VOXELS = 0.3  # a pixel's width at the median range
IMAGE_SIDES = (32, 224)
SPLAT_VOXELS = 0.06  # the radius at which points are painted; wider would fatten silhouettes
DEPTH_MARGIN_VOXELS = 1.5  # closer to a surface than this, a point is neither behind nor in front of it
# From a true station only foliage, thinning and a moving sensor hide points.
SURELY_VISIBLE_SHARE = 0.015
# More may be hidden for each reason to believe a place: the file states it, and it lies among the points.
MAX_HIDDEN_SHARES = (0.03, 0.15, 0.3)
AMONG_HALF_WIDTHS = 1.5
NEAR_HALF_WIDTHS = 4  # a depth camera stands this near. From farther off little is hidden anyway, so the test is finer
MIN_SAME_FACING = 0.75
SAME_PLACE_VOXELS = 0.5  # several times the error of a recovered station
MAX_ORIGIN_DISTANCE = 20  # half-widths of the cloud; a farther origin belongs to a map, not a scanner
OVERHEAD_HALF_WIDTHS = 6

PROBES = 1000
SEARCH_RAYS = 128
SEARCH_STARTS = 64
SEARCH_ROUNDS = 3
SEARCH_TRIALS = 24
GRAZING_COS = 0.2  # scanners get few returns from surfaces seen flatter than this
DISTANCE_PENALTY = 0.05  # per e-fold of range: much is visible from far overhead, where no tripod stands


class Viewpoint(NamedTuple):
    position: Singles
    is_evident: bool = False
    is_recovered: bool = False


def find_viewpoint(
    points: Singles,
    counts: Singles,
    surface: Surface,
    finer: Surface,
    sensor: Floats | None,
    origin: Floats,
    threads: int,
) -> Viewpoint:
    """Tests the station that the file suggests, its `sensor` or else its origin, and looks for a better one."""
    probes, voxel = surface.sample(PROBES), surface.voxel
    suggested, half_width = singles(origin if sensor is None else sensor), _median_range(probes.points)
    distance = float(np.linalg.norm(suggested)) / half_width

    def settled_by(stations: list[Floats]) -> Viewpoint:
        if min(np.linalg.norm(station - suggested) for station in stations) < SAME_PLACE_VOXELS * voxel:
            return Viewpoint(suggested, True)
        return Viewpoint(singles(min(stations, key=Shadows.of(finer).covered_from)), True, True)

    if stations := stations_by_falloff(points, counts, surface):
        return settled_by(stations)
    is_possible = sensor is not None or distance < MAX_ORIGIN_DISTANCE
    hidden = _hidden_from(suggested, points, probes, voxel) if is_possible else 1.0
    if sensor is None and distance > NEAR_HALF_WIDTHS and hidden < MAX_HIDDEN_SHARES[0]:
        hidden = max(hidden, Shadows.of(finer).covered_from(suggested))
    if hidden < SURELY_VISIBLE_SHARE:
        return Viewpoint(suggested, True)

    limit = MAX_HIDDEN_SHARES[(sensor is not None) + (distance < AMONG_HALF_WIDTHS)]
    if hidden >= limit > MAX_HIDDEN_SHARES[0]:  # dust hides much in a range image, but it is not flat
        hidden = min(hidden, Shadows.of(finer).covered_from(suggested))
    is_plausible = hidden < limit
    guesses = []
    if np.isfinite(origin).all() and is_indoors(finer):  # a merge of scans has neither an origin nor a station
        shadows = Shadows.of(finer)
        is_plausible = is_plausible and shadows.covered_from(suggested) < limit
        if is_plausible and shadows.is_least_at(suggested, voxel):
            return Viewpoint(suggested, True)
        station, is_sure = station_by_shadows(points, BASE_SHARE * voxel, finer, voxel, threads)
        if is_sure:
            return settled_by([station])
        guesses.append(singles(station))
    if is_plausible and sensor is not None:
        return Viewpoint(suggested, True)
    guesses.append(_guess_viewpoint(surface, half_width, threads))
    shares = [_hidden_from(guess, points, probes, voxel) for guess in guesses]
    best = guesses[int(np.argmin(shares))]
    sides = [row_dots(place - probes.points, probes.normals) > 0 for place in (suggested, best)]
    if is_plausible and ((sides[0] == sides[1]).mean() > MIN_SAME_FACING or hidden < min(shares)):
        return Viewpoint(suggested, True)
    return Viewpoint(best)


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


def far_above(surface: Surface) -> Viewpoint:
    """Returns a viewpoint high over the cloud, which stands in for the whole flight of an airborne scanner."""
    return Viewpoint(singles([0, 0, OVERHEAD_HALF_WIDTHS * _median_range(surface.sample(PROBES).points)]))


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
