"""Surveys on control, against their truth: python -m benchmarks.control [--timed N] [SITE ...]

A site is a folder with LAZ scans, control.csv, stations.csv, targets.json and truth.json, as `TargetSite` writes it.
With none, six are simulated. Another site's list is that of the next site.
"""

import json
import os
import subprocess
import sys
import tempfile
from argparse import ArgumentParser
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from dualreg_cy import InputError, Survey
from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.core.validation import checked_options
from dualreg_cy.io.scans import find_scans
from dualreg_cy.simulation.targets import TargetSite
from dualreg_cy.steps.step import Step, ThreadRunner
from dualreg_cy.survey.driver import align_scans

LOCAL_GRID = (1000.0, 5000.0, 100.0)
SIMULATED = [
    TargetSite(6, seed, spacing, sphere, (3, reach), LOCAL_GRID, rays)
    for seed, (spacing, sphere, reach, rays) in enumerate(
        [(9, 0.2, 6, 500_000), (7, 0.1, 5, 1_000_000), (12, 0.139, 8, 1_200_000)] * 2, 100
    )
]
SAME_TARGET_M = 0.05
Figures = dict[str, list[float]]


class RememberingRunner(ThreadRunner):
    """Keeps every result, as a job's cache does, so that another list costs only its adjustment."""

    def __init__(self) -> None:
        super().__init__(1)
        self._by_key: dict[str, Any] = {}

    def get(self, step: Step[Any]) -> Any:
        return self._by_key.get(step.key)

    def put(self, step: Step[Any], result: Any) -> Any:
        return self._by_key.setdefault(step.key, result)

    def _outcome(self, step: Step[Any]) -> Any:
        found = self.get(step) or super()._outcome(step)
        return found if isinstance(found, Exception) else self.put(step, found)


class Site:
    def __init__(self, folder: Path) -> None:
        self.folder, self.paths, self.runner = folder, sorted(folder.rglob("*.laz")), RememberingRunner()
        poses = json.loads((folder / "truth.json").read_text())["poses"]
        self.truth = {name: np.array(pose) for name, pose in poses.items()}

    def rows(self) -> list[list[str]]:
        return [line.split(",") for line in (self.folder / "control.csv").read_text().splitlines()]

    def align(self, **settings: Any) -> Survey:
        return align_scans(find_scans(self.paths), checked_options(SurveyOptions, settings), self.runner)

    def errors(self, survey: Survey) -> Floats:
        """Of the stations. An unplaced one counts as infinitely far off."""
        found = [survey.poses.get(name, np.full((4, 4), np.inf))[:3, 3] for name in self.truth]
        return lengths(np.array(found) - [pose[:3, 3] for pose in self.truth.values()])

    def ratios(self, survey: Survey) -> Floats:
        return self.errors(survey) / [survey.sigma.get(name, 1) for name in self.truth]


def written(path: Path, rows: list[list[Any]]) -> Path:
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def measure(site: Site, other: Site, scratch: Path, figures: Figures) -> None:
    def note(case: str, survey: Survey) -> Survey:
        figures[f"{case}: station error, mm"] += list(1000 * site.errors(survey))
        figures[f"{case}: sigma, mm"] += [1000 * sigma for sigma in survey.sigma.values()]
        figures[f"{case}: error in sigmas"] += list(site.ratios(survey))
        return survey

    rows, targets = site.rows(), json.loads((site.folder / "targets.json").read_text())
    survey = note("all control", site.align(control=site.folder / "control.csv", tolerance=1e-4))
    figures["a tolerance of 0.1 mm fails"].append(survey.accuracy.passed is False)
    for entry, row in zip(survey.control, rows[1:], strict=True):
        figures["targets found"].append(entry.residual is not None)
        figures["sound points rejected"].append(entry.role == "rejected")
        place = np.array(row[1:4], float) + (entry.residual or 0)
        figures["false targets matched"].append(lengths(place - targets[entry.name]) > SAME_TARGET_M)
    swapped = written(scratch / "swapped.csv", [[name, north, east, *rest] for name, east, north, *rest in rows[1:]])
    poses = site.align(control=swapped).poses
    figures["northing first: change, mm"] += [1000 * np.abs(poses[name] - survey.poses[name]).max() for name in poses]
    for kind in ("sphere", "checkerboard"):
        own = [number for number, entry in enumerate(survey.control, 1) if entry.seen_as == kind]
        for slip in (0.18, 0.02):
            slipped, number = site.rows(), own[len(figures["a tolerance of 0.1 mm fails"]) % len(own)]
            slipped[number][3] = f"{float(rows[number][3]) + slip:.4f}"
            found = site.align(control=written(scratch / "slipped.csv", slipped))
            rejected = [entry.name for entry in found.control if entry.role == "rejected"]
            figures[f"{slip} m slip of a {kind}: it alone is rejected"].append(rejected == [rows[number][0]])
            figures[f"{slip} m slip: station error, mm"] += list(1000 * site.errors(found))
    spheres = [entry.name for entry in survey.control if entry.seen_as == "sphere"]
    kept = [*spheres[:2], *spheres[-2:]]
    others = [row[0] for row in rows[1:] if row[0] not in kept]
    note("four control points", site.align(control=site.folder / "control.csv", check=others))
    note("stations, levelled", site.align(control=site.folder / "stations.csv", level=True))
    try:
        site.align(control=other.folder / "control.csv")
    except InputError:
        figures["another site's list is refused"].append(True)
    else:
        figures["another site's list is refused"].append(False)


def cpu_seconds(site: Site, scratch: Path, *options: str) -> float:
    before = os.times()
    command = [sys.executable, "-m", "dualreg_cy.cli", "align", *map(str, site.paths), "-o", str(scratch / "out")]
    subprocess.run([*command, "--threads", "1", *options], check=False, capture_output=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def picked(site: Site, scratch: Path, seed: int) -> Survey:
    """Six points in four scans, with the control that the truth gives them."""
    from dualreg_cy import read_cloud

    rng, picks, control = np.random.default_rng(seed), [], [["Name", "Easting", "Northing", "Height"]]
    for number, path in enumerate(np.resize(rng.permutation(np.array(site.paths))[:4], 6)):
        place = rng.choice(read_cloud(path).points)
        picks.append([path.name, f"P{number}", *place.round(4)])
        control.append([f"P{number}", *move(place, site.truth[path.name]).round(4)])
    return site.align(control=written(scratch / "control.csv", control), picks=written(scratch / "picks.csv", picks))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", type=Path)
    parser.add_argument("--timed", type=int, default=1, metavar="N", help="time the command on the first N sites")
    parser.add_argument(
        "--picked", type=Path, metavar="SITE", help="only make ten sets of picks from this site's truth"
    )
    given, figures = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory() as name:
        scratch, folders = Path(name), given.sites
        if given.picked:
            site = Site(given.picked)
            for survey in (picked(site, scratch, seed) for seed in range(10)):
                figures["picks: worst station error, mm"].append(1000 * site.errors(survey).max())
                figures["picks: error in sigmas"] += list(site.ratios(survey))
        elif not folders:
            folders = [next(iter(one.write(scratch / str(one.seed)))).parents[1] for one in SIMULATED]
        for number, folder in enumerate(folders):
            measure(site := Site(folder), Site(folders[number - 1]), scratch, figures)
            if number < given.timed:
                seconds = [cpu_seconds(site, scratch, *more) for more in ([], ["--control", f"{folder}/control.csv"])]
                figures["CPU time with control over without"].append(seconds[1] / seconds[0])
    print("| figure | count | sum, or median | RMS | most |\n|---|---|---|---|---|")
    for label, values in figures.items():
        if np.array(values).dtype == bool:
            print(f"| {label} | {len(values)} | {sum(values)} | | |")
        else:
            rms = np.sqrt(np.mean(np.square(values)))
            print(f"| {label} | {len(values)} | {np.median(values):.2f} | {rms:.2f} | {max(values):.2f} |")


if __name__ == "__main__":
    main()
