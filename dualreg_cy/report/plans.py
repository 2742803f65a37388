"""A survey's plans, one for each storey: a picture of the scans, and where to draw stations, links and control."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np
from pyproj import CRS

from dualreg_cy.core.geometry import Floats, evenly, lengths, move
from dualreg_cy.core.text import printable
from dualreg_cy.survey.result import AlignedSurvey

from .pictures import Window, backdrop, round_below
from .rows import ControlRow, LinkRow, Rows, ScanRow
from .storeys import storeys_of

HEIGHT_PX = 680
MAX_BACKDROP_POINTS = 1_500_000  # over all storeys. A point costs a byte or two of the page
SITE_TRIM_SHARE = 0.08  # of the points on each side: scanners see far beyond the site
WALLS_M = (-0.9, 0.7)  # about the scanner's height: above floors, and below ceilings
METRE_LIKE_VOXELS = (0.03, 3.0)  # with no declared unit, a site that gets such a voxel is drawn as if in metres
ELLIPSE_SIGMAS_95 = 2.45
LARGEST_ELLIPSE_PX = 22
LETTER_PX, LINE_PX, MAX_LABEL_LETTERS = 7, 15, 22
MARKER_PX = 6
LABEL_SIDES = ((0, -1), (0, 1), (1, 0), (-1, 0))
LABEL_ZOOMS = (1, 1.5, 2.25, 3.5, 5, 8, 12, 20)


@dataclass
class Marker:
    row: ScanRow | ControlRow
    kind: str  # station, control, elsewhere (a station of another storey) or maybe (a place of an unplaced scan)
    x: float
    y: float
    label: str
    ellipse: tuple[float, float, float] | None = None  # its two radii in pixels, and its turn on the screen in degrees
    offset: Sequence[float] = (0, 0)  # of its label's middle
    zoom: float = 1  # from which its label has room


@dataclass(frozen=True)
class Plan:
    title: str
    window: Window
    uri: str
    markers: list[Marker]
    links: list[tuple[LinkRow, Marker, Marker]]  # the flagged ones last, so that they are drawn on top
    ellipse_key: tuple[float, float] | None  # a round length, and its pixels at the ellipses' scale
    north_deg: float | None  # of grid north on the screen, clockwise from up


def plans_of(survey: AlignedSurvey, rows: Rows) -> list[Plan]:
    scans, georeference, working = survey.prepared, survey.datum.georeference, survey.datum.frame.working_from_file
    located: list[ScanRow | ControlRow] = [*rows.scans, *rows.control]
    places = {row.id: move(np.array(row.place), working) for row in located if row.place}
    placed = [row for row in rows.scans if row.place and row.entry.placed]
    in_metres = survey.length_unit == "metre" or METRE_LIKE_VOXELS[0] < scans.shared.scales.voxel < METRE_LIKE_VOXELS[1]
    on_tripods = in_metres and 2 * sum(one.view.is_evident for one in scans.overviews) > len(scans.overviews)
    found = storeys_of(np.array([places[row.id] for row in placed])) if on_tripods else np.zeros(len(placed), int)
    storeys = {row.name: int(storey) for row, storey in zip(placed, found, strict=True)}
    radii = [_ellipse(row.entry.covariance)[0] for row in placed if row.entry.covariance]
    px_per_sigma = LARGEST_ELLIPSE_PX / max(radii) if any(radii) else 0
    key = round_below(2 * ELLIPSE_SIGMAS_95 * max(radii)) if any(radii) else 0
    plans = []
    for storey in sorted(set(storeys.values())):
        own = [row for row in placed if storeys[row.name] == storey]
        links = [
            row
            for row in reversed(rows.links)
            if row.status != "not used" and {*row.ends} <= storeys.keys() and storey in map(storeys.get, row.ends)
        ]
        ends = {name for row in links for name in row.ends}
        spots: list[tuple[ScanRow | ControlRow, str, Floats]] = [(row, "station", places[row.id]) for row in own]
        spots += [(row, "elsewhere", places[row.id]) for row in placed if row.name in ends and row not in own]
        spots += [
            (row, "control", places[row.id])
            for row in rows.control
            if row.place and _storey_of(row, places, placed, storeys) == storey
        ]
        spots += [
            (row, "maybe", move(np.array(place.station), working))
            for row in rows.scans
            for place in row.entry.places
            if storeys.get(place.beside) == storey
        ]
        points, are_walls = _points(
            survey, [row.name for row in own if row.name in survey.poses], len(placed), on_tripods
        )
        sample = points[evenly(len(points), 20_000), :2]
        site = np.quantile(sample, [SITE_TRIM_SHARE, 1 - SITE_TRIM_SHARE], axis=0) if len(sample) else sample
        window = Window.around(np.vstack([site, *(place[:2] for *_, place in spots)]), HEIGHT_PX, trim=0)
        markers = [_marker(row, kind, window.pixels(place[:2]), px_per_sigma) for row, kind, place in spots]
        _make_room(markers)
        stations = {marker.row.name: marker for marker in markers if marker.kind in ("station", "elsewhere")}
        height = float(np.median([row.place[2] for row in own if row.place]))
        plans.append(
            Plan(
                f"Storey {storey + 1}, with stations at a height of about {height:z.1f}" if found.any() else "",
                window,
                backdrop(window, points[:, :2], are_walls),
                markers,
                [(row, stations[row.ends[0]], stations[row.ends[1]]) for row in links],
                (key, key / ELLIPSE_SIGMAS_95 * px_per_sigma) if key else None,
                _north_deg(georeference.crs if georeference.is_mapped else None),
            )
        )
    return plans


def _storey_of(point: ControlRow, places: dict[str, Floats], placed: list[ScanRow], storeys: dict[str, int]) -> int:
    seeing = [row for row in placed if row.name in point.entry.scans] or placed
    return storeys[min(seeing, key=lambda row: float(lengths(places[row.id] - places[point.id]))).name]


def _points(survey: AlignedSurvey, names: list[str], total: int, on_tripods: bool) -> tuple[Floats, np.ndarray]:
    """Returns some points of the named scans in the survey's working frame, and flags those at the height of walls."""
    points: list[Floats] = [np.empty((0, 3))]
    are_walls: list[np.ndarray] = [np.empty(0, bool)]
    for name in names:
        overview, pose = survey.prepared.overviews[survey.prepared.numbers[name]], survey.working_poses[name]
        points.append(move(overview.view.probes[evenly(len(overview.view.probes), MAX_BACKDROP_POINTS // total)], pose))
        above = points[-1][:, 2] - move(overview.station, pose)[2]
        are_walls.append((WALLS_M[0] < above) & (above < WALLS_M[1]) if on_tripods else np.ones(len(above), bool))
    return np.concatenate(points), np.concatenate(are_walls)


def _marker(row: ScanRow | ControlRow, kind: str, pixel: Floats, px_per_sigma: float) -> Marker:
    label, ellipse = printable(row.name), None
    if isinstance(row, ScanRow):
        label = label.replace(PurePosixPath(label.partition("#")[0]).suffix, "") or label
        if kind == "station" and row.entry.covariance:
            major, minor, turn_deg = _ellipse(row.entry.covariance)
            ellipse = (round(major * px_per_sigma, 1), round(minor * px_per_sigma, 1), -turn_deg)
    # Scanners number their files at the end.
    label = label if len(label) <= MAX_LABEL_LETTERS else "…" + label[1 - MAX_LABEL_LETTERS :]
    x, y = pixel.round(2).tolist()
    return Marker(row, kind, x, y, label + "?" * (kind == "maybe"), ellipse)


def _ellipse(covariance: list[list[float]]) -> tuple[float, float, float]:
    """The largest and the least sigma in plan, and the turn of the largest from x towards y."""
    variances, axes = np.linalg.eigh(np.array(covariance)[:2, :2])
    minor, major = np.sqrt(np.maximum(variances, 0)).tolist()
    return major, minor, float(np.degrees(np.arctan2(axes[1, 1], axes[0, 1])))


def _make_room(markers: list[Marker]) -> None:
    """Gives each label a side, and the least zoom at which it covers no other. Flagged things get theirs first."""
    order = sorted(markers, key=lambda marker: (marker.row.level not in ("bad", "doubt"), marker.kind != "station"))
    places = np.array([(marker.x, marker.y) for marker in order])
    sizes = np.array([(LETTER_PX * len(marker.label), LINE_PX) for marker in order])
    offsets, is_shown = np.zeros((len(order), 2)), np.zeros(len(order), bool)
    for zoom in LABEL_ZOOMS:
        for one in np.flatnonzero(~is_shown):
            tries = np.array(LABEL_SIDES) * (sizes[one] / 2 + MARKER_PX)
            from_spots = (places[one] - places) * zoom + tries[:, None]
            on_label = (np.abs(from_spots - offsets) < (sizes + sizes[one]) / 2).all(axis=2) & is_shown
            on_spot = (np.abs(from_spots) < (sizes[one] + MARKER_PX) / 2).all(axis=2)
            if len(free := np.flatnonzero(~(on_label | on_spot).any(axis=1))) or zoom == LABEL_ZOOMS[-1]:
                offsets[one], is_shown[one] = tries[free[0] if len(free) else 0], True
                order[one].offset, order[one].zoom = offsets[one].tolist(), zoom


def _north_deg(crs: CRS | None) -> float | None:
    """Files hold the easting first, whatever order their CRS has, but a few grids count to the south and west."""
    if crs is None:
        return None
    directions = [axis.direction for axis in crs.axis_info[:2]]
    if set(directions) == {"east", "north"}:
        return 0.0
    return 180.0 if directions == ["west", "south"] else None
