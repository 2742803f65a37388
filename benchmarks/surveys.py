"""`align`: beside Open3D's multiway registration, on the 3DMatch scenes, and from 100 to 1,000 scans."""

import shutil
import tempfile
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy import align, export, register
from dualreg_cy.core.geometry import Floats, lengths
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.scenes import town

from .datasets import DATA, Pair, fragment_pair, pairs_of, points_of, scene_pairs, scene_poses, scenes
from .peers import VOXELS, open3d_multiway, run_peer
from .tables import in_fresh_process, on_all_cores, print_row, print_table, run_parts, timed

# How many of the following scans Open3D tries each scan with: all of them, or the next two along the road.
OPEN3D_REACH = {"eth_facade": 6, "kitti_01": 2}
SIMULATED_SCANS = (100, 1000)


def _relative(poses: dict[str, Floats], pair: Pair) -> Floats:
    placed = {pair.source.name, pair.target.name} <= poses.keys()
    return np.linalg.inv(poses[pair.target.name]) @ poses[pair.source.name] if placed else np.full((4, 4), np.nan)


def _accuracy(pairs: list[Pair], transforms: list[Floats]) -> str:
    degrees, metres = np.median([pair.errors(pose) for pair, pose in zip(pairs, transforms, strict=True)], axis=0)
    return f"{sum(map(Pair.is_right, pairs, transforms))} of {len(pairs)}, {degrees:.3f}°, {1000 * metres:.1f} mm"


def _real_row(name: str) -> list[str]:
    pairs, paths = pairs_of(name), sorted((DATA / "scans" / name).glob("*.laz"))
    alone = _accuracy(pairs, [register(pair.source, pair.target).transform for pair in pairs])

    def accuracy(poses: dict[str, Floats]) -> str:
        return _accuracy(pairs, [_relative(poses, pair) for pair in pairs])

    with tempfile.TemporaryDirectory() as folder:
        originals = {f"{n}.laz": paths[old] for n, old in enumerate(np.random.default_rng(0).permutation(len(paths)))}
        for copy, path in originals.items():
            shutil.copyfile(path, Path(folder, copy))
        survey, seconds = timed(align, folder)
    poses = {originals[copy].name: pose for copy, pose in survey.poses.items()}
    row = [name, f"{len(poses)} of {len(paths)}", f"{accuracy(poses)}, {seconds:.1f} s", alone]
    if name not in OPEN3D_REACH:
        return [*row, "", ""]
    clouds = [points_of(path) for path in paths]
    found, their_seconds = run_peer(open3d_multiway, clouds, VOXELS[name], OPEN3D_REACH[name])
    theirs = {path.name: pose for path, pose in zip(paths, found, strict=True)}
    return [*row, accuracy(theirs), f"{their_seconds / seconds:.0f}×"]


def real() -> None:
    print_table(
        "Surveys, shuffled and renamed: pairs right and median errors",
        ["set", "placed", "`align`", "pair by pair", "Open3D multiway", "speed over Open3D"],
        map(_real_row, ("eth_facade", "nclt_loop", "kitti_01")),
    )


def _placed_wrongly(scene: str, poses: dict[str, Floats]) -> list[str]:
    """The placed scans outside the largest part that is held together by right relative poses."""
    wrong: list[str] = []
    for truth in scene_poses(scene):
        placed = [path for path in truth if path.name in poses]
        parts = DisjointSet(path.name for path in placed)
        for source, target in combinations(placed, 2):
            pair = fragment_pair(source, target, np.linalg.solve(truth[target], truth[source]))
            if pair.is_right(_relative(poses, pair)):
                parts.merge(source.name, target.name)
        wrong += set(parts) - max(parts.subsets(), key=len, default=set())
    return wrong


def _scene_counts(scene: str) -> list[int]:
    pairs, survey = list(scene_pairs("3DMatch", scene)), align(DATA / "3dmatch" / "fragments" / scene)
    wrong = len(_placed_wrongly(scene, survey.poses))
    right = sum(pair.is_right(_relative(survey.poses, pair)) for pair in pairs)
    return [len(survey.poses), len(survey.unplaced), wrong, len(pairs), right]


def fragments() -> None:
    print_table(
        "The 3DMatch scenes as surveys",
        ["scene", "placed", "unplaced", "placed wrongly", "pairs", "right from the poses"],
    )
    totals = np.zeros(5, int)
    for scene in scenes():
        totals += (counts := _scene_counts(scene))
        print_row([scene.split("-")[-1][:16], *counts])
    print_row(["all", *totals])


def _write_scans(job: tuple[Path, int, int]) -> None:
    folder, count, half = job
    scene, poses = town(count)
    for number in range(half, count, 2):
        export(Scanner(50_000, max_range=40).scan(scene, poses[number], number), folder / f"{number}.las")


def _aligned(folder: Path) -> dict[str, Floats]:
    return align(folder).poses


def scaling() -> None:
    rows, times = [], []
    for count in SIMULATED_SCANS:
        with tempfile.TemporaryDirectory() as name:
            on_all_cores(_write_scans, [(Path(name), count, half) for half in (0, 1)], batch=1)
            poses, seconds, peak_mb = in_fresh_process(_aligned, Path(name))
        truth = town(count)[1]
        frames = np.array([truth[int(Path(scan).stem)] @ np.linalg.inv(pose) for scan, pose in poses.items()])
        places = np.array([pose[:, 3] for pose in poses.values()])
        worst = lengths(np.einsum("nij,nj->ni", frames - np.median(frames, axis=0), places)).max()
        times.append(seconds)
        rows.append(
            [
                count,
                len(poses),
                f"{1000 * worst:.0f} mm",
                f"{seconds:.1f} s",
                f"{seconds / times[0]:.1f}×",
                f"{peak_mb} MB",
            ]
        )
    print_table("Simulated surveys", ["scans", "placed", "worst station", "time", "ratio", "peak memory"], rows)


if __name__ == "__main__":
    run_parts(real, fragments, scaling)
