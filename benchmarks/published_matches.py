"""The published protocol's matches: Open3D's FPFH on 5 cm voxels, every source point to its nearest descriptor."""

import os
from functools import lru_cache
from pathlib import Path

import numpy as np

from dualreg_cy import Matches

from .datasets import Pair, points_of
from .peers import open3d_features

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dualreg-benchmarks"
VOXEL_M = 0.05


@lru_cache(maxsize=128)
def described(fragment: Path) -> dict[str, np.ndarray]:
    cached = CACHE / fragment.parent.name / f"{fragment.stem}.npz"
    if not cached.exists():
        cloud, fpfh = open3d_features(points_of(fragment), VOXEL_M)
        features = np.array(fpfh.data).T
        features /= np.linalg.norm(features, axis=1, keepdims=True) + 1e-6
        cached.parent.mkdir(parents=True, exist_ok=True)
        np.savez(cached, points=cloud.points, normals=cloud.normals, features=features.astype(np.float32))
    return dict(np.load(cached))


def published_matches(pair: Pair, threads: int | None = None) -> Matches:
    source, target = described(pair.source), described(pair.target)
    return Matches.from_descriptors(
        source["points"],
        source["features"],
        target["points"],
        target["features"],
        source_normals=source["normals"],
        target_normals=target["normals"],
        threads=threads,
    )
