"""Writes a survey of the simulated town, without targets or control."""

from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import write_moved
from dualreg_cy.simulation.demo import DEMO_SPACING_M, DEMO_STATIONS
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.town import town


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
