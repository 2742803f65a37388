"""A town with spheres and checkerboards that a total station has surveyed, scanned by a slightly faulty scanner."""

import json
from dataclasses import dataclass
from pathlib import Path

import laspy
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr

from dualreg_cy.core.geometry import Floats, lengths, move, row_dots, turn, unit_vectors

from .culling import Bounds, CullingScanner
from .scanner import Scene, Solid, station
from .town import town

BOARD_M, STAND_M, CLEARANCE_M = 0.3, 0.03, 0.6
BLACK, GREY, WHITE, SHADE_NOISE = 0.06, 0.45, 0.85, 0.03
CONTROL_SIGMA_M, GNSS_SIGMA_M = 0.001, 0.015
LEVELLED_DEG = 0.01
IN_METRES = 'LOCAL_CS["local",UNIT["metre",1]]'


@dataclass(frozen=True)
class TargetSite:
    stations: int = 6
    seed: int = 0
    spacing_m: float = 9.0
    sphere_m: float = 0.2
    target_range_m: tuple[float, float] = (3.0, 6.0)
    origin: tuple[float, float, float] = (512_300.0, 5_403_100.0, 240.0)  # of the town, on the grid
    rays: int = 500_000
    range_offset_m: float = -0.0007
    index_error_deg: float = -0.002

    def write(self, folder: Path) -> dict[Path, Floats]:
        """Writes the scans into `folder`/scans, and beside that control.csv, stations.csv and the truth.

        Returns each scan's true pose on the grid.
        """
        rng = np.random.default_rng([self.seed, 1])
        scene, poses = town(self.stations, self.seed, self.spacing_m, LEVELLED_DEG)
        targets, boards = self._set_out(scene, poses, rng)
        grid = station(self.origin, rng.uniform(0, 360))
        truth: dict[Path, Floats] = {
            folder / "scans" / f"station_{number}.laz": grid @ pose for number, pose in enumerate(poses, 1)
        }
        (folder / "scans").mkdir(parents=True, exist_ok=True)
        for number, (path, pose) in enumerate(zip(truth, poses, strict=True)):
            points = CullingScanner(self.rays, 0.002, elevation_deg=(-35, 35)).scan(
                scene, pose, self.seed * 1000 + number
            )
            _write_scan(path, self._with_faults(points), _shades(points, pose, boards, rng))
        targets = {name: move(centre, grid) for name, centre in targets.items()}
        _write_list(folder / "control.csv", targets, CONTROL_SIGMA_M, rng)
        _write_list(
            folder / "stations.csv", {path.stem: pose[:3, 3] for path, pose in truth.items()}, GNSS_SIGMA_M, rng
        )
        (folder / "targets.json").write_text(json.dumps({name: place.tolist() for name, place in targets.items()}))
        (folder / "truth.json").write_text(json.dumps({"poses": {p.name: pose.tolist() for p, pose in truth.items()}}))
        return truth

    def _set_out(
        self, scene: Scene, poses: list[Floats], rng: np.random.Generator
    ) -> tuple[dict[str, Floats], list[Solid]]:
        """Places a sphere, a board and a post as thick as a sphere in view of each station, and returns the targets."""
        targets, boards = {}, []
        for number, pose in enumerate(poses, 1):
            for kind in ("S", "B", "post"):
                centre, heading_deg = self._free_place(scene, pose[:3, 3], rng)
                if kind == "post":
                    scene.ellipsoid((*centre[:2], 0), (self.sphere_m, self.sphere_m, 8))
                    continue
                if kind == "S":
                    scene.ellipsoid(centre, [self.sphere_m] * 3)
                else:
                    scene.box(centre, (1e-4, BOARD_M, BOARD_M), heading_deg + rng.uniform(-30, 30), rng.uniform(0, 90))
                    boards.append(scene.solids[-1])
                height = centre[2] - (self.sphere_m if kind == "S" else 1.5 * BOARD_M) / 2
                scene.box((*centre[:2], height / 2), (STAND_M, STAND_M, height))
                targets[f"{kind}{number}"] = centre
        return targets, boards

    def _free_place(self, scene: Scene, eye: Floats, rng: np.random.Generator) -> tuple[Floats, float]:
        obstacles = Bounds(scene)
        for _ in range(1000):
            heading, distance = rng.uniform(0, 2 * np.pi), rng.uniform(*self.target_range_m)
            centre = eye + np.array([distance * np.cos(heading), distance * np.sin(heading), rng.uniform(-0.7, 0.7)])
            sight = min(obstacles.distances(point).min() for point in np.linspace(eye, centre, 30))
            if obstacles.distances(centre).min() > CLEARANCE_M and sight > BOARD_M / 2:
                return centre, float(np.degrees(heading))
        raise ValueError("the town leaves no room for a target")

    def _with_faults(self, points: Floats) -> Floats:
        upward = np.cross(unit_vectors(np.cross(points, [0, 0, 1])), points)
        return points + self.range_offset_m * unit_vectors(points) + np.radians(self.index_error_deg) * upward


def _shades(points: Floats, pose: Floats, boards: list[Solid], rng: np.random.Generator) -> Floats:
    """Returns each point's intensity from 0 to 1: black or white on a board, and grey elsewhere."""
    shades, placed = np.full(len(points), GREY), move(points, pose)
    for board in boards:
        near = np.flatnonzero(lengths(placed - board.centre) < BOARD_M)
        rays, normal = turn(points[near], pose), board.rotation[:, 0]
        hits = pose[:3, 3] + rays * ((board.centre - pose[:3, 3]) @ normal / row_dots(rays, normal))[:, None]
        across = ((hits - board.centre) @ board.rotation)[:, 1:]
        on = np.abs(across).max(axis=1, initial=0) < BOARD_M / 2
        shades[near[on]] = np.where(across[on].prod(axis=1) > 0, WHITE, BLACK)
    return np.clip(shades + rng.normal(0, SHADE_NOISE, len(points)), 0, 1)


def _write_scan(path: Path, points: Floats, shades: Floats) -> None:
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.vlrs.append(WktCoordinateSystemVlr(IN_METRES))
    header.global_encoding.wkt = True
    header.scales, header.offsets = np.full(3, 2e-4), np.zeros(3)
    file = laspy.LasData(header)
    file.xyz, file.intensity = points, (shades * 0xFFFF).astype(np.uint16)
    file.write(path)


def _write_list(path: Path, places: dict[str, Floats], sigma: float, rng: np.random.Generator) -> None:
    rows = ["{},{:.4f},{:.4f},{:.4f},{}".format(name, *rng.normal(at, sigma), sigma) for name, at in places.items()]
    path.write_text("\n".join(["Name,Easting,Northing,Height,Sigma", *rows]) + "\n")
