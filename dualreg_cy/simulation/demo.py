"""Writes the demo's survey."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dualreg_cy.core.errors import warn_user
from dualreg_cy.core.geometry import Floats, angle_deg
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.delivery.transaction import Delivery
from dualreg_cy.report.models import SurveyReport

from .targets import TargetSite

DEMO_STATIONS = 6
DEMO_SPACING_M = 9  # close enough that no house stands between neighbours


def write_site(folder: Path) -> tuple[dict[Path, Floats], SurveyOptions]:
    """Writes scans and a control list, and returns each scan's true pose and the settings that should find it."""
    with TemporaryDirectory() as scratch, Delivery([]) as delivery:  # the folder may hold files of the user's
        truth = TargetSite(DEMO_STATIONS, spacing_m=DEMO_SPACING_M).write(Path(scratch))
        for path in filter(Path.is_file, sorted(Path(scratch).rglob("*"))):
            delivery.write_bytes(folder / path.relative_to(scratch), path.read_bytes())
        warn_user(delivery.commit())
    return {folder / path.relative_to(scratch): pose for path, pose in truth.items()}, SurveyOptions(
        control=str(folder / "control.csv"),
        check=("S2", "B4"),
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
