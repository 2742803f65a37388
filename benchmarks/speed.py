"""The stages against the peers', the vector paths against the fallback, start-up, and the bad cases."""

import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dualreg_cy import Matches, align, estimate, register
from dualreg_cy._kernels import simd
from dualreg_cy._kernels.bansac import three_point_ransac
from dualreg_cy._kernels.consensus import consensus_sets, match_table
from dualreg_cy._kernels.fpfh import fpfh
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.matching import nearest_descriptors
from dualreg_cy._kernels.normals import fit_normals
from dualreg_cy._kernels.plane_icp import Alignment
from dualreg_cy.core.geometry import move
from dualreg_cy.core.threads import usable_cores
from dualreg_cy.features.downsample import downsample

from .datasets import DATA, FRAGMENT_SETS, SCAN_SETS, pairs_of, points_of
from .peers import open3d_cloud
from .simulated import simulated_pair
from .tables import best_times, in_fresh_process, print_table, run_parts, timed

THREADS = usable_cores()
THREAD_PAIRS = 4  # of each set
BUSY_ROUNDS = 10
CLOUDS = {"kitchen_dense/cloud_bin_0.ply": 0.025, "kitti_01/000010.laz": 0.3}


def _stage_calls(points: np.ndarray, voxel: float) -> dict[str, list[Callable[[], Any] | None]]:
    """Ours, small_gicp's and Open3D's. Normals and FPFH include building the index."""
    import open3d as o3d
    import small_gicp

    thinned = downsample(points, voxel, np.zeros(3))
    queries, wide = thinned + np.float32(voxel / 3), thinned.astype(np.float64)
    raw, cloud, their_raw, theirs = (
        open3d_cloud(points),
        open3d_cloud(wide),
        small_gicp.PointCloud(points),
        small_gicp.PointCloud(wide),
    )
    index, tree, search = (
        PointIndex(thinned, THREADS),
        small_gicp.KdTree(theirs),
        o3d.core.nns.NearestNeighborSearch(o3d.core.Tensor(thinned)),
    )
    normals, tensor, wide_queries = (
        fit_normals(index, np.inf, 20, THREADS)[0],
        o3d.core.Tensor(queries),
        queries.astype(np.float64),
    )
    search.knn_index()
    return {
        "downsampling": [
            lambda: downsample(points, voxel, np.zeros(3)),
            lambda: small_gicp.voxelgrid_sampling(their_raw, voxel, THREADS),
            lambda: raw.voxel_down_sample(voxel),
        ],
        "normals": [
            lambda: fit_normals(PointIndex(thinned, THREADS), np.inf, 20, THREADS),
            lambda: small_gicp.estimate_normals(theirs, num_neighbors=20, num_threads=THREADS),
            lambda: cloud.estimate_normals(o3d.geometry.KDTreeSearchParamKNN(20)),
        ],
        "nearest neighbours": [
            lambda: index.nearest(queries, np.inf, THREADS),
            lambda: tree.batch_nearest_neighbor_search(wide_queries, THREADS),
            lambda: search.knn_search(tensor, 1),
        ],
        "FPFH": [
            lambda: fpfh(PointIndex(thinned, THREADS), normals, 5 * voxel, 100, THREADS),
            None,
            lambda: o3d.pipelines.registration.compute_fpfh_feature(
                cloud, o3d.geometry.KDTreeSearchParamHybrid(5 * voxel, 100)
            ),
        ],
    }


def stages() -> None:
    rows: dict[str, list[str]] = {}
    for file, voxel in CLOUDS.items():
        for stage, calls in _stage_calls(points_of(DATA / "scans" / file), voxel).items():
            # Each in a block of its own: one library's idle threads slow the next one's first call.
            ours, *theirs = (best_times([call], 7)[0] for call in calls if call)
            rows.setdefault(stage, []).append(f"{1000 * ours:.1f} ms, {min(theirs) / ours:.1f}×")
    print_table(
        "Stages: our time, and speed over the faster peer",
        ["stage", *CLOUDS],
        ([stage, *cells] for stage, cells in rows.items()),
    )


def threads() -> None:
    """Beside a kernel with no serial part, because a shared machine's second core is not always a whole one."""
    descriptors = np.random.default_rng(0).random((12_000, 20), np.float32)
    gains = {}
    for name in SCAN_SETS + FRAGMENT_SETS:
        pairs = pairs_of(name)
        clouds = [(points_of(pair.source), points_of(pair.target)) for pair in pairs[:: -(-len(pairs) // THREAD_PAIRS)]]
        times = [
            best_times(
                [partial(register, *both, threads=count) for count in (1, 2)]
                + [partial(nearest_descriptors, descriptors, descriptors, count) for count in (1, 2)],
                6,
            )
            for both in clouds
        ]
        gains[name] = np.divide(*np.sum(times, axis=0).reshape(2, 2).T)
    gains["geometric mean"] = np.exp(np.log(list(gains.values())).mean(axis=0))
    rows = [
        [label, *(f"{gain[row]:.2f}×" for gain in gains.values())]
        for row, label in enumerate(("`register`", "descriptor matching alone"))
    ]
    print_table("Two threads over one", ["", *gains], rows)


def busy_cores() -> None:
    """A surveyor's machine runs other programs too. Their turns on a core must not hold up every loop of ours."""
    pairs = [pair for name in SCAN_SETS + FRAGMENT_SETS for pair in pairs_of(name)[:1]]
    clouds, rows = [(points_of(pair.source), points_of(pair.target)) for pair in pairs], []
    calls = [lambda count=count: [register(*both, threads=count) for both in clouds] for count in (1, THREADS)]
    best_times(calls, 1)
    for busy in sorted({0, 1, THREADS}):
        with ExitStack() as others:
            for _ in range(busy):
                other = others.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
                others.callback(other.kill)
            one, every = np.sum([best_times(calls, 1) for _ in range(BUSY_ROUNDS)], axis=0)
        rows.append([busy, f"{one / every:.2f}×"])
    print_table("`register` beside other programs", ["busy programs", f"{THREADS} threads over one"], rows)


def survey_threads() -> None:
    one, two = best_times([partial(align, DATA / "scans" / "nclt_loop", threads=count) for count in (1, 2)], 2)
    print(f"\n`align` on nclt_loop takes {one:.1f} s on one thread. Two are {one / two:.2f} times as fast.")


def instruction_sets() -> None:
    points = downsample(points_of(DATA / "scans" / next(iter(CLOUDS))), 0.05, np.zeros(3))
    index, near = PointIndex(points, 1), points + np.float32(0.02)
    normals = fit_normals(index, 0.1, 30, 1)[0]
    descriptors, order = fpfh(index, normals, 0.25, 100, 1), np.random.default_rng(0).permutation(len(points))
    table, ids = match_table(points, points[order], normals, normals[order]), np.arange(len(points), dtype=np.int32)
    kernels: dict[str, Callable[[], Any]] = {
        "nearest neighbours": lambda: index.nearest(near, np.inf, 1),
        "normals": lambda: fit_normals(index, np.inf, 20, 1),
        "FPFH": lambda: fpfh(index, normals, 0.25, 100, 1),
        "descriptor matching": lambda: nearest_descriptors(descriptors[order], descriptors, 1),
        "consensus sets": lambda: consensus_sets(table, ids[:300], 1, length=0.075, tangent=0.2),
        "BANSAC": lambda: three_point_ransac(
            table, ids, 0.1, 0, confidence=0.99, min_draws=500, max_draws=500, weighted=False
        ),
        "ICP": lambda: Alignment(near, normals, index, normals, np.eye(4), 1, min_cos=0.7).refine(
            reach=0.1, scale=0.02, max_rounds=5, tolerance=0, level=False
        ),
    }
    rows = []
    for name, kernel in kernels.items():
        times = best_times([lambda one=one, kernel=kernel: (simd.use(one), kernel()) for one in simd.available()])
        rows.append([name, *(f"{times[0] / seconds:.1f}×" for seconds in times[1:])])
    print_table("Speed over the portable path, one thread", ["kernel", *simd.available()[1:]], rows)


def start_up() -> None:
    commands = [str(Path(sys.executable).with_name("dualreg")), "--help"], [sys.executable, "-c", "import numpy"]
    ours, theirs = best_times(
        [lambda command=command: subprocess.run(command, capture_output=True, check=True) for command in commands]
    )
    print(f"\n`dualreg --help` takes {ours / theirs:.2f} times as long as importing NumPy.")


def _bad_case(count: int, inlier_share: float | None, preset: str | None) -> float:
    source, target, truth = simulated_pair("office", 0, 100_000)
    rng = np.random.default_rng(0)
    if inlier_share is None:
        clouds = [np.tile(cloud, (count // len(cloud), 1)) for cloud in (source, target)]
        for cloud in clouds:
            for part in np.array_split(cloud, 100):
                part += rng.normal(0, 0.003, part.shape)
        call: Callable[[], Any] = lambda: register(*clouds)  # noqa: E731
    else:
        sources, targets = (cloud[rng.integers(len(cloud), size=count)] for cloud in (source, target))
        true = rng.random(count) < inlier_share
        targets[true] = move(sources[true], truth) + rng.normal(0, 0.02, (true.sum(), 3))
        call = lambda: estimate(source, target, Matches(sources, targets), preset, 0.1)  # noqa: E731
    call()
    return timed(call)[1]


def bad_cases() -> None:
    cases = {
        f"{share:.0%} inliers, {'preset' if preset else 'no preset'}; 5,000 and 50,000 matches": (5000, share, preset)
        for share in (0.05, 0.95, 0)
        for preset in ("3dmatch", None)
    } | {"`register`; 0.3 M and 3 M points": (300_000, None, None)}
    rows = []
    for label, (count, *rest) in cases.items():
        found = [in_fresh_process(_bad_case, factor * count, *rest) for factor in (1, 10)]
        rows.append(
            [label, *(f"{seconds:.2f} s, {peak} MB" for seconds, _, peak in found), f"{found[1][0] / found[0][0]:.1f}×"]
        )
    print_table(
        "Bad cases: time, and the whole process's peak memory", ["case", "usual size", "ten times", "time ratio"], rows
    )


if __name__ == "__main__":
    run_parts(bad_cases, start_up, threads, busy_cores, survey_threads, instruction_sets, stages)
