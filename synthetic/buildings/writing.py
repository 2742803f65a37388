"""Scans a building into a folder of LAZ or E57 files."""

from itertools import pairwise, permutations
from pathlib import Path
from types import SimpleNamespace
from typing import Literal

import laspy
import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Floats, move, translation
from dualreg_cy.simulation.culling import CullingScanner
from dualreg_cy.simulation.scanner import Scanner

from .building import Building
from .flaws import tracked, uneven

Order = Literal["route", "jumps", "shuffled"]
Arrival = Literal["bare", "tracked", "moved"]
MAP_FROM_SITE = translation([431_000, 5_712_000, 85])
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
    uneven_m: float = 0.0,
    arrival: Arrival = "bare",
) -> dict[Path, Floats]:
    """Writes s00.laz and so on. Returns the true pose of each file's coordinates in the site, in the order of capture.

    Args:
        order: With `route`, names follow the surveyor's route. With `jumps`, stretches of the route are scanned out of
            turn, and names follow the capture. With `shuffled`, names say nothing and there are no times.
        times: Gives every point a `gps_time`.
        seed: For the noise, the times, the shuffle, the unevenness and the tracking.
        uneven_m: The RMS by which surfaces depart from the drawing. Real buildings have 0.002 or more.
        arrival: With `bare`, each scan is in its scanner's frame. With `tracked`, it is an E57 with a rough pose that
            drifts. With `moved`, its points are already at that pose on a map, and the station is not given.
    """
    rng, count = np.random.default_rng(seed), len(building.stations)
    places = np.array([pose[:3, 3] for pose in building.stations])
    captured = _with_jumps(places) if order == "jumps" else list(range(count))
    labels = rng.permutation(count) if order == "shuffled" else np.arange(count)
    paths = [folder / f"s{label:02}.{'e57' if arrival == 'tracked' else 'laz'}" for label in labels]
    walks_s = np.linalg.norm(np.diff(places[captured], axis=0), axis=1) / WALKING_M_PER_S
    starts_s = np.cumsum([START_GPS_S, *(SCAN_S + walks_s + rng.uniform(*SETUP_S, count - 1))])
    poses = [building.stations[number] for number in captured]
    rough = [np.eye(4)] * count if arrival == "bare" else tracked(poses, seed)
    rough = [MAP_FROM_SITE @ pose for pose in rough] if arrival == "moved" else rough
    folder.mkdir(parents=True, exist_ok=True)
    for scans_before in np.argsort(labels).tolist():  # by name, so that the files' dates do not give the order away
        number, pose = captured[scans_before], poses[scans_before]
        points = scanner.scan(building.scene(number, scans_before), pose, seed * count + number)
        if uneven_m:
            points = move(uneven(move(points, pose), uneven_m, seed), np.linalg.inv(pose))
        write = _write_e57 if arrival == "tracked" else _write_laz
        start_s = starts_s[scans_before] if times and order != "shuffled" else None
        write(paths[scans_before], points, rough[scans_before], start_s)
    return {path: pose @ np.linalg.inv(own) for path, pose, own in zip(paths, poses, rough, strict=True)}


def _with_jumps(places: Floats) -> list[int]:
    """The route in two or four stretches, so ordered that the shortest step between them is as long as can be."""
    stretches = np.array_split(np.arange(len(places)), 4 if len(places) >= 8 else 2)
    best = max(
        permutations(stretches),
        key=lambda tried: min(float(np.linalg.norm(places[a[-1]] - places[b[0]])) for a, b in pairwise(tried)),
    )
    return np.concatenate(best).tolist()


def _write_e57(path: Path, points: Floats, pose: Floats, start_s: float | None) -> None:
    import pye57  # it is optional

    header = {f"{axis}Minimum": low for axis, low in zip("xyz", points.min(axis=0), strict=True)}
    header |= {f"{axis}Maximum": high for axis, high in zip("xyz", points.max(axis=0), strict=True)}
    header["acquisitionStart_dateTimeValue"] = 0.0 if start_s is None else start_s + 1e9  # E57's time is not adjusted
    with pye57.E57(str(path), "w") as file:
        file.write_scan_raw(
            {f"cartesian{axis}": values for axis, values in zip("XYZ", points.T, strict=True)},
            rotation=np.roll(Rotation.from_matrix(pose[:3, :3]).as_quat(), 1),
            translation=pose[:3, 3],
            scan_header=SimpleNamespace(**header),
        )


def _write_laz(path: Path, points: Floats, pose: Floats, start_s: float | None) -> None:
    header = laspy.LasHeader(point_format=0 if start_s is None else 1, version="1.2")
    header.scales, header.offsets = np.full(3, STEP_M), pose[:3, 3].round()
    file = laspy.LasData(header)
    file.xyz = move(points, pose)
    if start_s is not None:
        file.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
        file.gps_time = start_s + np.linspace(0, SCAN_S, len(points))
    file.write(path)
