"""`align`: beside Open3D's multiway registration, on the 3DMatch scenes, and from 100 to 1,000 scans."""

import shutil
import tempfile
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy import align, export, register
from dualreg_cy.core.geometry import Floats, Ids, lengths
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.town import town

from .datasets import DATA, Pair, fragment_pair, pairs_of, points_of, scene_pairs, scene_poses, scenes
from .peers import VOXELS, open3d_multiway, run_peer
from .tables import in_fresh_process, on_all_cores, print_row, print_table, run_parts, timed

# How many of the following scans Open3D tries each scan with: all of them, or the next two along the road.
OPEN3D_REACH = {"eth_facade": 6, "kitti_01": 2}
FEW_SCANS, MANY_SCANS = 100, 1000
STRIP_ENDS = (300, 700)  # of the large town's scans, from west to east: each strip then falls into squarish parts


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


def _aligned(paths: list[Path]) -> dict[str, Floats]:
    return align(paths).poses


def _scaling_figures(folder: Path, numbers: Iterable[int], truth: Sequence[Floats]) -> list[float]:
    """The scans placed, the worst station's error, the seconds and the peak megabytes."""
    poses, seconds, peak_mb = in_fresh_process(_aligned, [folder / f"{number}.las" for number in numbers])
    frames = np.array([truth[int(Path(scan).stem)] @ np.linalg.inv(pose) for scan, pose in poses.items()])
    places = np.array([pose[:, 3] for pose in poses.values()])
    worst = lengths(np.einsum("nij,nj->ni", frames - np.median(frames, axis=0), places)).max()
    return [len(poses), worst, seconds, peak_mb]


def _parts_of_town(truth: Sequence[Floats]) -> list[Ids]:
    x, y = np.array(truth)[:, :2, 3].T
    strips = np.split(np.argsort(x), STRIP_ENDS)
    return [part for own in strips for part in np.split(own[np.argsort(y[own])], len(own) // FEW_SCANS)]


def scaling() -> None:
    """Houses stand mostly at a town's edge, so the large one is barer. Its parts show the growth on the same scans."""
    runs = {}
    for count in (FEW_SCANS, MANY_SCANS):
        with tempfile.TemporaryDirectory() as name:
            folder, truth = Path(name), town(count)[1]
            on_all_cores(_write_scans, [(folder, count, half) for half in (0, 1)], batch=1)
            whole = runs[f"a town of {count}"] = [_scaling_figures(folder, range(count), truth)]
            if count > FEW_SCANS:
                runs["that town in parts"] = [_scaling_figures(folder, part, truth) for part in _parts_of_town(truth)]
    header = ["scans", "placed", "worst station", "mean time", f"{MANY_SCANS} scans over that", "peak memory"]
    print_table("Simulated surveys", header)
    for label, figures in runs.items():
        placed, worst, seconds, peak_mb = np.transpose(figures)
        times = f"{seconds.mean():.1f} s", f"{whole[0][2] / seconds.mean():.1f}×"
        print_row([label, int(placed.sum()), f"{1000 * worst.max():.0f} mm", *times, f"{peak_mb.max():.0f} MB"])


if __name__ == "__main__":
    run_parts(real, fragments, scaling)
