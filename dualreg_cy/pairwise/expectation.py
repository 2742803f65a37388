"""Where a pair's source is expected: as `initial` puts it, or else as it arrives."""

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.features.scan import ThinnedScan
from dualreg_cy.features.stages import Staged

from .limit import MoveLimit


def hints_for(source: Staged[ThinnedScan], target: Staged[ThinnedScan], initial: Floats | None) -> Floats:
    """Between the working frames: `initial` if it is given, and the files as they arrive."""
    ours, theirs = source.facts.frame, target.facts.frame
    as_they_arrive = np.diag([*(ours.axis_scales / theirs.axis_scales), 1])
    given = [as_they_arrive] if initial is None else [initial, as_they_arrive]
    return theirs.working_from_file @ np.array(given) @ ours.file_from_working


def centre_of(scan: ThinnedScan) -> Floats:
    return np.array([values.mean(dtype=np.float64) for values in scan.points.T])


def limit_for(
    source: Staged[ThinnedScan], target: Staged[ThinnedScan], settings: PairSettings, initial: Floats | None
) -> MoveLimit | None:
    if settings.max_move is None:
        return None
    centre = centre_of(source.scan)
    return MoveLimit(centre, move(centre, hints_for(source, target, initial)[0]), settings.max_move)
