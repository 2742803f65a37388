"""`align` and `register` in buildings that repeat themselves."""

import json
import subprocess
import sys
import tempfile
from itertools import combinations, product
from pathlib import Path

import laspy
import numpy as np

from dualreg_cy import align, register
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import Floats, angle_deg, move
from synthetic.buildings import KINDS, write_building

from .datasets import DATA, Pair, points_of, true_poses
from .tables import on_all_cores, print_row, print_table, run_parts, timed

SITE_MAKER = DATA.parent / "sites" / "make.py"
KEPT_SITES = Path(__file__).resolve().parents[1] / "build" / "sites"  # they are slow to simulate
MADE_SITES = ("offices", "hotel", "shell")
SEEDS = range(1, 6)  # the limits were set on seed 0
UNEVEN_M = 0.002  # RMS, which is less than the real car park has
SIMULATED_LIMITS = 0.2, 0.05  # degrees and metres
WRONG_LIMITS = 3  # a placed scan is wrong beyond this many times its set's limits
GARAGE = DATA / "hard" / "garage"
Truth = dict[Path, Floats]


def write_site(kind: str, seed: int, folder: Path) -> Truth:
    """With times. In our own kinds, the operator jumps about on odd seeds."""
    if kind in KINDS:
        return write_building(
            KINDS[kind](seed, "default"), folder, "jumps" if seed % 2 else "route", seed=seed, uneven_m=UNEVEN_M
        )
    return true_poses(made_site(kind, seed))


def made_site(kind: str, seed: int) -> Path:
    """The folder of a site from the other simulator."""
    if not ((kept := KEPT_SITES / str(seed)) / kind / "truth.json").exists():
        subprocess.run([sys.executable, "-B", SITE_MAKER, kept, kind, "--seed", str(seed)], check=True)
    return kept / kind


def without_order(truth: Truth, seed: int, folder: Path) -> Truth:
    """Copies with no times, under shuffled names."""
    copies = [folder / f"{number}.laz" for number in np.random.default_rng(seed).permutation(len(truth))]
    folder.mkdir(exist_ok=True)
    for path, copy in zip(truth, copies, strict=True):
        laspy.convert(laspy.read(path), point_format_id=0).write(copy)
    return dict(zip(copies, truth.values(), strict=True))


def wrongly_placed(poses: dict[str, Floats], truth: Truth, limits: tuple[float, float]) -> list[str]:
    """In the frame of the scan that the most others agree with."""
    frames = {path: pose @ np.linalg.inv(poses[path.name]) for path, pose in truth.items() if path.name in poses}
    centres = {path: move(points_of(path).mean(axis=0), poses[path.name]) for path in frames}

    def is_off(path: Path, frame: Floats) -> bool:
        distance = np.linalg.norm(move(centres[path], frame) - move(centres[path], frames[path]))
        return max(angle_deg(np.linalg.solve(frame, frames[path])) / limits[0], distance / limits[1]) > WRONG_LIMITS

    return min(([path.name for path in frames if is_off(path, frame)] for frame in frames.values()), key=len)


def _counts(truth: Truth, limits: tuple[float, float], **options: int) -> list[int]:
    poses = align(list(truth), threads=1, **options).poses
    return [len(truth), len(poses), len(wrongly_placed(poses, truth, limits))]


def site_counts(job: tuple[str, int]) -> list[list[int]]:
    """Scans, placed and wrong: with times, the same levelled, without times, and the same levelled."""
    with tempfile.TemporaryDirectory() as name:
        timed_scans = write_site(*job, Path(name))
        versions = timed_scans, without_order(timed_scans, job[1], Path(name, "shuffled"))
        counts = [_counts(truth, SIMULATED_LIMITS, level=level) for truth, level in product(versions, (False, True))]
    print(*job, counts, file=sys.stderr, flush=True)  # the table takes half an hour
    return counts


def simulated() -> None:
    modes = ["with times", "and `--level`", "shuffled, no times", "and `--level`"]
    print_table(f"Simulated buildings, {len(SEEDS)} seeds: scans placed", ["kind", "scans", *modes, "placed wrongly"])
    kinds = (*MADE_SITES, *KINDS)
    counts = on_all_cores(site_counts, list(product(kinds, SEEDS)), batch=1)
    for kind, own in zip(kinds, np.reshape(counts, (len(kinds), len(SEEDS), -1, 3)), strict=True):
        scans, placed, wrong = own.sum(axis=0).T
        print_row([kind, scans[0], *placed, wrong.sum()])


def _garage_counts(job: tuple[list[int], dict[str, int]]) -> list[int]:
    truth, limits = list(true_poses(GARAGE).items()), json.loads((GARAGE / "truth.json").read_text())
    return _counts(dict(truth[number] for number in job[0]), (limits["max_deg"], limits["max_m"]), **job[1])


def garage() -> None:
    scans = list(range(len(true_poses(GARAGE))))
    parts = [scans[first : first + size] for size in (4, 5, 6) for first in range(len(scans) - size + 1)]
    cases = {
        "whole: three seeds, and `--level`": [
            (scans, given) for given in ({}, {"seed": 1}, {"seed": 2}, {"level": True})
        ],
        "its parts": [(part, {}) for part in (*parts, scans[::2], scans[1::2])],
    }
    print_table("The real car park", ["case", "surveys", "placed whole", "scans placed wrongly"])
    for case, jobs in cases.items():
        count, placed, wrong = np.transpose(on_all_cores(_garage_counts, jobs, batch=1))
        print_row([case, len(jobs), (placed == count).sum(), wrong.sum()])


def _is_wrong_and_good(pair: Pair) -> bool:
    found = register(pair.source, pair.target, threads=1)
    return found.verdict == "good" and not pair.is_right(found.transform)


def rooms() -> None:
    print_table("`register` on scans inside two different rooms", ["kind", "pairs", "wrong and `good`"])
    for kind in MADE_SITES[:2]:
        pairs: list[Pair] = []
        with tempfile.TemporaryDirectory() as name:
            for seed in SEEDS:
                truth = write_site(kind, seed, Path(name, str(seed)))
                inside = [path for path, pose in truth.items() if pose[1, 3] > 2]  # the corridor runs along y = 0
                pairs += [
                    Pair(a, b, np.linalg.solve(truth[b], truth[a]), *np.multiply(WRONG_LIMITS, SIMULATED_LIMITS), True)
                    for a, b in combinations(inside, 2)
                ]
            print_row([kind, len(pairs), sum(on_all_cores(_is_wrong_and_good, pairs))])


def speed() -> None:
    with tempfile.TemporaryDirectory() as name:
        scans = [str(path) for path in write_site("offices", SEEDS[0], Path(name))]
        _, seconds = timed(main, ["align", *scans, "-o", f"{name}/out"])
    print_table("`offices`, files to files", ["scans", "a scan"], [[len(scans), f"{seconds / len(scans):.2f} s"]])


if __name__ == "__main__":
    run_parts(simulated, garage, rooms, speed)
