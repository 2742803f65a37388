"""Writes the demo's survey."""

from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import Floats, angle_deg
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import write_moved
from dualreg_cy.report.models import SurveyReport

from .scanner import Scanner
from .scenes import town
from .targets import TargetSite

DEMO_STATIONS = 6
DEMO_SPACING_M = 9  # close enough that no house stands between neighbours


def write_survey(
    folder: Path,
    stations: int = DEMO_STATIONS,
    rays: int = Scanner.rays,
    seed: int = 0,
    frame: Georeference | None = None,
) -> dict[Path, Floats]:
    """Scans a small town into LAZ files, each in its scanner's frame. Returns each file's true pose in the town."""
    scene, poses = town(stations, seed, DEMO_SPACING_M)
    truth = {folder / f"station_{number:0{len(str(stations))}}.laz": pose for number, pose in enumerate(poses, 1)}
    for number, (path, pose) in enumerate(truth.items()):
        write_moved(Scanner(rays).scan(scene, pose, number), path, np.eye(4), frame)
    return truth


def write_site(folder: Path) -> tuple[dict[Path, Floats], SurveySettings]:
    """Scans and a control list. Returns each scan's true pose on the grid, and the settings that put it there."""
    truth = TargetSite(DEMO_STATIONS, spacing_m=DEMO_SPACING_M).write(folder)
    return truth, SurveySettings(
        control=str(folder / "control.csv"),
        check=["S2", "B4"],
        crs="EPSG:25832",
        tolerance=0.01,
        title="Demo: a simulated site",
    )


def describe_errors(report: SurveyReport, truth: dict[Path, Floats]) -> str:
    poses = {path.name: pose for path, pose in truth.items()}
    errors = [np.linalg.inv(poses[scan.name]) @ np.array(scan.transform) for scan in report.scans if scan.transform]
    farthest_mm = 1000 * max(np.linalg.norm(error[:3, 3]) for error in errors)
    degrees = max(map(angle_deg, errors))
    return f"against the simulation's truth, the worst station is off by {farthest_mm:.2f} mm and {degrees:.4f}°"
