"""`register` on other sensors, changed ground, a small scan on a large map, and unknown scale."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import laspy
import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy import register
from dualreg_cy.core.geometry import Floats, angle_deg, move, translation
from dualreg_cy.simulation.scanner import Scanner, Scene, station
from dualreg_cy.simulation.town import TRIPOD_M, town
from synthetic import scenes
from synthetic.landscapes import Landscape

from .datasets import HARD_SETS, SCAN_SETS, pairs_of, points_of
from .tables import in_fresh_process, on_all_cores, print_row, print_table, run_parts, timed

SEEDS = range(1, 6)  # the limits were set on seed 0
RIGHT_DEG, RIGHT_M = 0.5, 0.25  # for simulated pairs
WIDTH_M, SCAN_WIDTH_M, MAP_WIDTH_M, MAP_PER_M2 = 200, 50, 1581, 4
Clouds = tuple[Floats, Floats]  # a source and a target, in one frame


def growth(seed: int) -> Clouds:
    land = Landscape.random(seed, WIDTH_M, trees_per_ha=150)
    return land.grown(2, seed).lidar(WIDTH_M, 3, seed + 1)[0], land.lidar(WIDTH_M, 2, seed)[0]


def excavation(seed: int) -> Clouds:
    """Half of the area."""
    land = Landscape.random(seed, WIDTH_M)
    return land.dug((15, -10), 80, 6).lidar(WIDTH_M, 3, seed + 1)[0], land.lidar(WIDTH_M, 2, seed)[0]


def surface_model(seed: int) -> Clouds:
    land = Landscape.random(seed, WIDTH_M, trees_per_ha=100)
    return land.grown(1, seed).surface_model(120, 0.5, seed + 1, (20, 10)), land.lidar(WIDTH_M, 2, seed, (0, 0), 0.7)[0]


def under_canopy(seed: int) -> Clouds:
    scene, poses = scenes.forest(seed)
    return _from_tripod(scene, poses[0], seed), _from_air(scene, seed)


def tripod_on_map(seed: int) -> Clouds:
    scene, poses = town(25, seed)
    return _from_tripod(scene, poses[6], seed), _from_air(scene, seed)


def street_furniture(seed: int) -> Clouds:
    """Every car has left, and others have come."""
    (scene, poses), rng = scenes.street(seed, 12), np.random.default_rng(seed)
    later = Scene([solid for solid in scene.solids if solid.is_round or solid.half_size[2] > 0.8])
    for x in np.arange(-40, 60, 7) + rng.uniform(0, 2):
        later.box((x, rng.choice([-5, 5]), 0.9), (4.6, 1.9, 1.8), rng.normal(0, 3))
    return _from_tripod(later, poses[1], seed), _from_tripod(scene, poses[0], seed + 1)


def _from_tripod(scene: Scene, pose: Floats, seed: int) -> Floats:
    return move(Scanner(200_000).scan(scene, pose, seed), pose)


def _from_air(scene: Scene, seed: int) -> Floats:
    pose = station((10, 10, 500), 0, 90)
    return move(Scanner(100_000, 0.03, 700, (-7, 7), 14).scan(scene, pose, seed), pose)


CASES: list[Callable[[int], Clouds]] = [
    growth,
    excavation,
    surface_model,
    under_canopy,
    tripod_on_map,
    street_furniture,
]


def displacement(seed: int, source: Floats, scale: float = 1.0, is_upright: bool = True) -> Floats:
    """Puts the source's middle a little below the origin, at any heading."""
    rng, motion = np.random.default_rng(seed), np.eye(4)
    turn = Rotation.from_euler("xz", [rng.normal(0, 1), rng.uniform(0, 360)], degrees=True)
    motion[:3, :3] = scale * (turn if is_upright else Rotation.random(random_state=rng)).as_matrix()
    return motion @ translation(-np.median(source, axis=0) - [0, 0, TRIPOD_M])


def errors(transform: Floats, motion: Floats, source: Floats) -> tuple[float, float]:
    """Degrees, and metres at the source's farthest corner in RMS, which a wrong scale also shows in."""
    if not np.isfinite(transform).all():
        return np.inf, np.inf
    left = transform @ motion
    return angle_deg(left), float(np.sqrt(((move(source[::50], left) - source[::50]) ** 2).sum(axis=1).mean()))


def _row(name: str, found: list[tuple[float, float, bool]]) -> list[object]:
    degrees, metres, good = np.transpose(found)
    right, good = (degrees < RIGHT_DEG) & (metres < RIGHT_M), good > 0
    misleading = good & ((degrees > 2 * RIGHT_DEG) | (metres > RIGHT_M))
    error = f"{1000 * np.median(metres[right]):.0f} mm" if right.any() else ""
    return [name, len(found), right.sum(), (right & good).sum(), misleading.sum(), error]


def judged(job: tuple[Callable[[int], Clouds], int, bool]) -> tuple[float, float, bool]:
    case, seed, scale = job
    source, target = case(seed)
    motion = displacement(seed, source, 3.0 ** (seed - 3.3), seed % 2 == 0) if scale else displacement(seed, source)
    pair = register(move(source, motion), target, threads=1, scale=scale)
    return *errors(pair.transform, motion, source), pair.verdict == "good"


def simulated() -> None:
    header = ["case", "pairs", "right", "right and `good`", "misleading `good`", "median error"]
    print_table("Simulated pairs", header)
    for case, scale in [*((case, False) for case in CASES), (surface_model, True), (street_furniture, True)]:
        name = case.__name__.replace("_", " ") + ", with `--scale`" * scale
        print_row(_row(name, on_all_cores(judged, [(case, seed, scale) for seed in SEEDS], batch=1)))


def real() -> None:
    header = ["set", "pairs", "right", "right and `good`", "misleading `good`", "slowest"]
    print_table("Real pairs", header)
    for name, scale in [*((name, False) for name in HARD_SETS), ("scale_dsm", True)]:
        counts, seconds = np.zeros(3, int), []
        for pair in pairs_of(name):
            found, spent = timed(register, pair.source, pair.target, scale=scale)
            is_right, is_good = pair.is_right(found.transform), found.verdict == "good"
            is_near = replace(pair, max_deg=2 * pair.max_deg).is_right(found.transform)
            if name == "scale_dsm" and not scale:
                is_right = is_near = False
            counts += [is_right, is_right and is_good, is_good and not is_near]
            seconds.append(spent)
        print_row([f"`{name}`" + ", with `--scale`" * scale, len(seconds), *counts, f"{max(seconds):.1f} s"])


def _is_good(job: tuple[Path | int, Path | int, bool]) -> bool:
    clouds = [
        points_of(one) if isinstance(one, Path) else Landscape.random(one, WIDTH_M).lidar(80 + 120 * end, 2, one)[0]
        for end, one in enumerate(job[:2])
    ]
    return register(*clouds, threads=1, scale=job[2]).verdict == "good"


def strangers() -> None:
    print_table("Pairs from different sites", ["clouds", "pairs", "`good`", "`good` with `--scale`"])
    ends = {
        "real, from the air": [pairs_of(name)[2] for name in HARD_SETS[:3]] + pairs_of("als_urban")[:1],
        "real, from the ground": [pairs_of(name)[0] for name in ("eth_facade", "kitti_09", "nclt_loop", SCAN_SETS[-1])],
    }
    cases: dict[str, list] = {
        name: [(a.source, b.target) for a, b in permutations(own, 2)] for name, own in ends.items()
    }
    cases["simulated, from the air"] = [(seed, seed + 100) for seed in range(1, 11)]
    for name, pairs in cases.items():
        good = [sum(on_all_cores(_is_good, [(*pair, scale) for pair in pairs], batch=1)) for scale in (False, True)]
        print_row([name, len(pairs), *good])


def write_map(land: Landscape, path: Path) -> None:
    header, tile = laspy.LasHeader(point_format=0), MAP_WIDTH_M / 4
    header.scales = np.full(3, 0.01)
    with laspy.open(path, "w", header=header) as writer:
        for number, place in enumerate(np.ndindex(4, 4)):
            points = land.lidar(tile, MAP_PER_M2, number, (np.array(place) - 1.5) * tile)[0]
            record = laspy.ScaleAwarePointRecord.zeros(len(points), header=header)
            record.x, record.y, record.z = points.T
            writer.write_points(record)


def _on_map(source: Floats, path: Path) -> tuple[Floats, bool]:
    pair = register(source, path)
    return pair.transform, pair.verdict == "good"


def small_on_map() -> None:
    land, found, costs = Landscape.random(SEEDS[0], MAP_WIDTH_M), [], []
    with tempfile.TemporaryDirectory() as folder:
        write_map(land, path := Path(folder, "map.laz"))
        for seed, centre in enumerate(np.random.default_rng(0).uniform(-700, 700, (10, 2))):
            source = land.grown(0.5).surface_model(SCAN_WIDTH_M, 0.2, seed, centre)
            motion = displacement(seed, source)
            (transform, is_good), *cost = in_fresh_process(_on_map, move(source, motion), path)
            found.append((*errors(transform, motion, source), is_good))
            costs.append(cost)
    seconds, megabytes = np.max(costs, axis=0)
    header = ["case", "places", "right", "right and `good`", "misleading `good`", "median error", "slowest", "memory"]
    row = [*_row("a thousandth of the map", found), f"{seconds:.1f} s", f"{megabytes:.0f} MB"]
    print_table("A simulated scan on a map of 10 million points", header, [row])


if __name__ == "__main__":
    run_parts(real, simulated, strangers, small_on_map)
