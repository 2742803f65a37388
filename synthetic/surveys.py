"""Writes a survey of the simulated town, without targets or control."""

from pathlib import Path

from dualreg_cy import export
from dualreg_cy.core.geometry import Floats
from dualreg_cy.simulation.demo import DEMO_SPACING_M, DEMO_STATIONS
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.town import town


def write_survey(
    folder: Path,
    stations: int = DEMO_STATIONS,
    rays: int = Scanner.rays,
    seed: int = 0,
) -> dict[Path, Floats]:
    """Scans a small town into LAZ files, each in its scanner's frame. Returns each file's true pose in the town."""
    scene, poses = town(stations, seed, DEMO_SPACING_M)
    truth = {folder / f"station_{number:0{len(str(stations))}}.laz": pose for number, pose in enumerate(poses, 1)}
    for number, (path, pose) in enumerate(truth.items()):
        export(Scanner(rays).scan(scene, pose, number), path)
    return truth
