"""Applies `max_move` to a survey: as a limit for the linking, and as a check on the poses that would be delivered."""

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.pairwise.limit import MoveLimit

from .datum import Datum
from .placement import Placement
from .scans import PreparedScans


def survey_limit(scans: PreparedScans, datum: Datum | None, length: float | None) -> MoveLimit | None:
    if length is None:
        return None
    centres = np.array([overview.view.probes.mean(axis=0, dtype=np.float64) for overview in scans.overviews])
    origins = np.array([overview.frame.centre * overview.frame.axis_scales for overview in scans.overviews])
    datum_origin = datum.frame.centre * datum.frame.axis_scales if datum else 0
    return MoveLimit(centres, centres + origins - datum_origin, length)


def far_scans(placement: Placement, scans: PreparedScans, options: SurveyOptions) -> list[int]:
    """Returns the placed scans that have moved too far and are not held. If control or picks moved them, it raises."""
    if not (limit := survey_limit(scans, placement.datum, options.max_move)):
        return []
    moves = limit.move_of(placement.poses)
    far = [n for n in placement.placed if moves[n] > limit.farthest and scans.names[n] not in placement.datum.held]
    if far and (options.control or set(far) <= placement.graph.too_far):
        raise InputError(
            f"{options.control or options.picks}: it moves {scans.names[far[0]]} by {moves[far[0]]:.3g}, "
            f"and --max-move allows {limit.farthest:g}"
        )
    return far
