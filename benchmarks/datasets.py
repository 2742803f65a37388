"""The real data sets, their true poses and their tests of success."""

import json
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy import read_cloud
from dualreg_cy.core.geometry import Floats, angle_deg, move, nearest_rigid

DATA = Path(os.environ.get("DUALREG_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
FRAGMENT_SETS = ("3DMatch", "3DLoMatch")
SCAN_SETS = ("eth_facade", "eth_courtyard", "kitti_09", "kitti_01", "nclt_loop", "als_urban", "kitchen_dense")
HARD_SETS = ("cross_dsm", "epochs_volcano", "small_on_map", "scale_dsm")


@dataclass(frozen=True)
class Pair:
    source: Path
    target: Path
    truth: Floats
    max_deg: float
    max_distance: float
    at_centroid: bool  # 3DMatch compares translations; the scan sets compare where the source's centroid lands

    def errors(self, transform: Floats) -> tuple[float, float]:
        if not np.isfinite(transform).all():
            return np.inf, np.inf
        probe = points_of(self.source).mean(axis=0) if self.at_centroid else np.zeros(3)
        distance = np.linalg.norm(move(probe, transform) - move(probe, self.truth))
        return angle_deg(np.linalg.inv(self.truth) @ transform), float(distance)

    def is_right(self, transform: Floats) -> bool:
        degrees, distance = self.errors(transform)
        return degrees < self.max_deg and distance < self.max_distance


@lru_cache(maxsize=128)
def points_of(path: Path) -> Floats:
    return read_cloud(path).points


def pairs_of(name: str, every: int = 1) -> list[Pair]:
    if name in FRAGMENT_SETS:
        return [pair for scene in scenes() for pair in scene_pairs(name, scene)][::every]
    folder = DATA / ("hard" if name in HARD_SETS else "scans") / name
    truth = json.loads((folder / "truth.json").read_text())
    poses = {path.name: pose for path, pose in true_poses(folder).items()}
    return [
        Pair(folder / a, folder / b, np.linalg.inv(poses[b]) @ poses[a], truth["max_deg"], truth["max_m"], True)
        for a, b in truth["pairs"]
    ]


def true_poses(folder: Path) -> dict[Path, Floats]:
    poses = json.loads((folder / "truth.json").read_text())["poses"]
    return {folder / name: np.array(pose) for name, pose in sorted(poses.items())}


def scenes() -> list[str]:
    return sorted(folder.name for folder in (DATA / "3dmatch" / "fragments").iterdir())


def scene_pairs(name: str, scene: str) -> Iterator[Pair]:
    fragments = DATA / "3dmatch" / "fragments" / scene
    numbers = np.array((DATA / "3dmatch" / name / scene / "gt.log").read_text().split(), dtype=float)
    for entry in numbers.reshape(-1, 19):
        target, source = (fragments / f"cloud_bin_{number:.0f}.laz" for number in entry[:2])
        yield fragment_pair(source, target, nearest_rigid(entry[3:].reshape(4, 4)))


def fragment_pair(source: Path, target: Path, truth: Floats) -> Pair:
    return Pair(source, target, truth, 15, 0.30, False)


def scene_poses(scene: str) -> Iterator[dict[Path, Floats]]:
    """The true poses of each set of fragments that the published pairs tie together."""
    steps: dict[Path, dict[Path, Floats]] = defaultdict(dict)
    for pair in (pair for name in FRAGMENT_SETS for pair in scene_pairs(name, scene)):
        steps[pair.target][pair.source], steps[pair.source][pair.target] = pair.truth, np.linalg.inv(pair.truth)
    while steps:
        poses = {next(iter(steps)): np.eye(4)}
        while reached := [path for path in poses if path in steps]:
            for path in reached:
                poses = {other: poses[path] @ step for other, step in steps.pop(path).items()} | poses
        yield poses


def random_motion(rng: np.random.Generator) -> Floats:
    """Any rotation, and a shift the size of map coordinates."""
    motion = np.eye(4)
    motion[:3, :3] = Rotation.random(random_state=rng).as_matrix()
    motion[:3, 3] = rng.uniform(-1e6, 1e6, 3)
    return motion
