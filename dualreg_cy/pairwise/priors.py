"""The poses that a pair is expected to have before any search: the user's `initial`, and the files as they arrive."""

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.core.options import PairOptions
from dualreg_cy.features.scan import ThinnedScan
from dualreg_cy.features.stages import Staged

from .limit import MoveLimit


def prior_poses(source: Staged[ThinnedScan], target: Staged[ThinnedScan], initial: Floats | None) -> Floats:
    """Returns poses between the working frames: first `initial` if it is given, and last the files as they arrive."""
    ours, theirs = source.facts.frame, target.facts.frame
    as_they_arrive = np.diag([*(ours.axis_scales / theirs.axis_scales), 1])
    given = [as_they_arrive] if initial is None else [initial, as_they_arrive]
    return theirs.working_from_file @ np.array(given) @ ours.file_from_working


def move_limit(
    source: Staged[ThinnedScan], target: Staged[ThinnedScan], settings: PairOptions, initial: Floats | None
) -> MoveLimit | None:
    """Returns the bound of `max_move` around where the first prior puts the source, or None without that setting."""
    if settings.max_move is None:
        return None
    centre = source.scan.centroid()
    return MoveLimit(centre, move(centre, prior_poses(source, target, initial)[0]), settings.max_move)
