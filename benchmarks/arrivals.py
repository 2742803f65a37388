"""`align` on surveys as they arrive: with rough poses, already on a map, with only their times, or with nothing."""

import json
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy import align

from .buildings import GARAGE, SITE_MAKER, Truth, made_site, wrongly_placed
from .control import written
from .datasets import DATA, true_poses
from .tables import on_all_cores, print_row, print_table, run_parts

SEEDS = (101,)  # the limits were set on seed 0
REAL = {"garage": GARAGE, "orchard": DATA / "hard" / "orchard"}
SITES = ("tower", "hotel_tower", "shell_tower", "tunnel", "hall", "carried", *REAL)
POSED_FORMS = ("tracked", "broken", "slipped", "moved")
ROUGH_M, ROUGH_DEG = 0.5, 5.0


def rough_poses(truth: Truth, seed: int, path: Path) -> Path:
    rng, rows = np.random.default_rng(seed), [["name", "x", "y", "z", "rx_deg", "ry_deg", "rz_deg"]]
    for scan, pose in truth.items():
        turn = Rotation.from_euler("z", rng.uniform(-ROUGH_DEG, ROUGH_DEG), degrees=True)
        shift = Rotation.random(rng=rng).apply([ROUGH_M * rng.random() ** (1 / 3), 0, 0])
        angles = (turn * Rotation.from_matrix(pose[:3, :3])).as_euler("xyz", degrees=True)
        rows.append([scan.name, *(pose[:3, 3] + shift), *angles])
    return written(path, rows)


def counts(job: tuple[str, str, int]) -> list[int]:
    """Scans, placed and wrong, for a site in one form."""
    site, form, seed = job
    with tempfile.TemporaryDirectory() as name:
        folder, scans = REAL.get(site) or made_site(site, seed), Path(name, "scans")
        if form == "in order":
            scans = folder
        else:
            program = f"import arrival; arrival.write({str(folder)!r}, {str(scans)!r}, {form.split()[0]!r}, {seed})"
            subprocess.run([sys.executable, "-B", "-c", program], cwd=SITE_MAKER.parent, check=True)
        truth, limits = true_poses(scans), json.loads((scans / "truth.json").read_text())
        poses = rough_poses(truth, seed, Path(name, "poses.csv")) if "--poses" in form else None
        placed = align(list(truth), threads=1, poses=poses, in_order=form == "in order" and site in REAL).poses
        found = [len(truth), len(placed), len(wrongly_placed(placed, truth, (limits["max_deg"], limits["max_m"])))]
    print(*job, found, file=sys.stderr, flush=True)  # the tables take half an hour
    return found


def _table(title: str, forms: tuple[str, ...]) -> None:
    print_table(f"{title}: scans placed", ["site", "scans", *forms, "placed wrongly"])
    found = on_all_cores(counts, list(product(SITES, forms, SEEDS)), batch=1)
    for site, own in zip(SITES, np.reshape(found, (len(SITES), len(forms), -1, 3)), strict=True):
        scans, placed, wrong = own.sum(axis=1).T
        print_row([site, scans[0], *placed, wrong.sum()])


def posed() -> None:
    _table("With rough poses", (*POSED_FORMS, "shuffled with --poses"))


def bare() -> None:
    _table("With no poses", ("in order", "shuffled"))


if __name__ == "__main__":
    run_parts(posed, bare)
