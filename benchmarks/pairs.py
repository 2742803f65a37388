"""`register` with its defaults: beside both peers, on every fragment pair, moved at random, and on simulated scans."""

import zlib
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from dualreg_cy import register
from dualreg_cy.core.geometry import Floats, angle_deg, move

from .datasets import FRAGMENT_SETS, SCAN_SETS, Pair, pairs_of, points_of, random_motion
from .peers import VOXELS, kiss_gicp, open3d_pipeline, run_pair
from .simulated import KINDS, impossible_pairs, simulated_pair
from .tables import on_all_cores, print_row, print_table, run_parts, timed
from .terrain import growth

SEEDS = range(10, 14)  # not those that the limits were set on


def _cell(pairs: list[Pair], results: list[tuple[np.ndarray, float]]) -> str:
    right = [pair.errors(pose) for pair, (pose, _) in zip(pairs, results, strict=True) if pair.is_right(pose)]
    degrees, metres = np.median(right, axis=0) if right else (np.nan, np.nan)
    return f"{len(right)}, {degrees:.3f}°, {1000 * metres:.1f} mm, {np.mean([t for _, t in results]):.2f} s"


def _beside(peer: Callable[..., Floats], title: str, every: int) -> None:
    header = ["set", "pairs", "dualreg", title, "our speed over the peer's"]
    print_table("`register` and a peer: pairs right, median errors of those, mean time", header)
    ratios = []
    for case in (simulated_pair("town", 0, 20_000)[:2], growth(0)):  # imports are not timed, for the peers either
        register(*case)
    for name in SCAN_SETS + FRAGMENT_SETS:
        pairs, ours, theirs = pairs_of(name, every), [], []
        for pair in pairs:
            clouds = points_of(pair.source), points_of(pair.target)
            theirs.append(run_pair(peer, *clouds, VOXELS[name]))
            found, seconds = timed(register, *clouds)
            ours.append((found.transform, seconds))
        ratios.append(sum(t for _, t in theirs) / sum(t for _, t in ours))
        print_row([name, len(pairs), _cell(pairs, ours), _cell(pairs, theirs), f"{ratios[-1]:.1f}×"])
    print_row(["geometric mean", *[""] * 3, f"{np.exp(np.log(ratios).mean()):.1f}×"])


def kiss(every: int = 50) -> None:
    _beside(kiss_gicp, "KISS-Matcher + small_gicp", every)


def open3d(every: int = 50) -> None:
    _beside(open3d_pipeline, "Open3D", every)


def judged(job: tuple[Pair, bool]) -> tuple[bool, bool]:
    pair, moved = job
    rng = np.random.default_rng(zlib.crc32(f"{pair.source.name} {pair.target.name}".encode()))
    first, second = (random_motion(rng) if moved else np.eye(4) for _ in range(2))
    found = register(move(points_of(pair.source), first), move(points_of(pair.target), second), threads=1)
    return pair.is_right(np.linalg.inv(second) @ found.transform @ first), found.verdict == "good"


def recall(every: int = 1) -> None:
    for moved in (False, True):
        rows, fragments = [], np.zeros(4, int)
        for name in SCAN_SETS + FRAGMENT_SETS:
            right, good = np.array(on_all_cores(judged, [(pair, moved) for pair in pairs_of(name, every)])).T
            counts = np.array([len(right), right.sum(), (right & good).sum(), (~right & good).sum()])
            fragments += counts * (name in FRAGMENT_SETS)
            rows.append([name, counts[0], f"{counts[1]} ({right.mean():.1%})", *counts[2:]])
        title = "`register`, both clouds turned at random and shifted far" if moved else "`register` as the files are"
        print_table(title, ["set", "pairs", "right", "right and `good`", "wrong and `good`"], rows)
        _, right, right_good, wrong_good = fragments
        print(
            f"\nOn both fragment sets, {right_good / (right_good + wrong_good):.1%} of `good` are right, "
            f"and {right_good / right:.1%} of right are `good`."
        )


def _simulated_errors(job: tuple[str, int]) -> tuple[float, float, bool]:
    source, target, truth = simulated_pair(*job)
    found, centre = register(source, target, threads=1), source.mean(axis=0)
    distance = np.linalg.norm(move(centre, found.transform) - move(centre, truth))
    return angle_deg(np.linalg.inv(truth) @ found.transform), float(distance), found.verdict == "good"


def simulated() -> None:
    found = np.reshape(
        on_all_cores(_simulated_errors, [(kind, seed) for kind in KINDS for seed in SEEDS]), (len(KINDS), -1, 3)
    )
    rows = [
        [
            kind,
            f"{own[:, 2].sum():.0f} of {len(own)}",
            *(f"{pick(own[:, 0]):.4f}°, {1000 * pick(own[:, 1]):.2f} mm" for pick in (np.median, np.max)),
        ]
        for kind, own in zip(KINDS, found, strict=True)
    ]
    print_table("Simulated scans", ["scene", "`good`", "median error", "largest error"], rows)
    verdicts = defaultdict(list)
    for seed in SEEDS[:2]:
        for name, source, target in impossible_pairs(seed):
            verdicts[name].append(register(source, target).verdict)
    print_table(
        "Pairs with no right answer",
        ["case", "pairs", "`good`"],
        [[name, len(own), own.count("good")] for name, own in verdicts.items()],
    )


if __name__ == "__main__":
    run_parts(kiss, open3d, recall, simulated)
