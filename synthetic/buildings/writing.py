"""Scans a building into a folder of LAZ files."""

from itertools import pairwise, permutations
from pathlib import Path
from typing import Literal

import laspy
import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.simulation.culling import CullingScanner
from dualreg_cy.simulation.scanner import Scanner

from .building import Building

Order = Literal["route", "jumps", "shuffled"]
SURVEY_SCANNER = CullingScanner(rays=150_000, range_noise=0.002)
START_GPS_S = 4.4e8  # adjusted standard GPS time
SCAN_S, SETUP_S, WALKING_M_PER_S = 120.0, (60.0, 180.0), 0.7
STEP_M = 1e-4


def write_building(
    building: Building,
    folder: Path,
    order: Order = "route",
    times: bool = True,
    scanner: Scanner = SURVEY_SCANNER,
    seed: int = 0,
) -> dict[Path, Floats]:
    """Writes s00.laz and so on, each in its scanner's frame. Returns their true poses, in the order of capture.

    Args:
        order: With `route`, names follow the surveyor's route. With `jumps`, stretches of the route are scanned out of
            turn, and names follow the capture. With `shuffled`, names say nothing and there are no times.
        times: Gives every point a `gps_time`.
        seed: For the noise, the times and the shuffle.
    """
    rng, count = np.random.default_rng(seed), len(building.stations)
    places = np.array([pose[:3, 3] for pose in building.stations])
    captured = _with_jumps(places) if order == "jumps" else list(range(count))
    labels = rng.permutation(count) if order == "shuffled" else np.arange(count)
    paths = [folder / f"s{label:02}.laz" for label in labels]
    walks_s = np.linalg.norm(np.diff(places[captured], axis=0), axis=1) / WALKING_M_PER_S
    starts_s = np.cumsum([START_GPS_S, *(SCAN_S + walks_s + rng.uniform(*SETUP_S, count - 1))])
    folder.mkdir(parents=True, exist_ok=True)
    for scans_before in np.argsort(labels).tolist():  # by name, so that the files' dates do not give the order away
        number = captured[scans_before]
        points = scanner.scan(building.scene(number, scans_before), building.stations[number], seed * count + number)
        _write(paths[scans_before], points, starts_s[scans_before] if times and order != "shuffled" else None)
    return {path: building.stations[number] for path, number in zip(paths, captured, strict=True)}


def _with_jumps(places: Floats) -> list[int]:
    """The route in two or four stretches, so ordered that the shortest step between them is as long as can be."""
    stretches = np.array_split(np.arange(len(places)), 4 if len(places) >= 8 else 2)
    best = max(
        permutations(stretches),
        key=lambda tried: min(float(np.linalg.norm(places[a[-1]] - places[b[0]])) for a, b in pairwise(tried)),
    )
    return np.concatenate(best).tolist()


def _write(path: Path, points: Floats, start_s: float | None) -> None:
    header = laspy.LasHeader(point_format=0 if start_s is None else 1, version="1.2")
    header.scales, header.offsets = np.full(3, STEP_M), np.zeros(3)
    file = laspy.LasData(header)
    file.xyz = points
    if start_s is not None:
        file.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        file.gps_time = start_s + np.linspace(0, SCAN_S, len(points))
    file.write(path)
