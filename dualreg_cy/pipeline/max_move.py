"""A survey's `max_move`: the limit that the linking gets, and the check on the poses that would be delivered."""

from collections.abc import Collection

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.pairwise.limit import MoveLimit
from dualreg_cy.results.survey import Datum, ScanOverview, Survey


def survey_limit(overviews: list[ScanOverview], datum: Datum | None, length: float | None) -> MoveLimit | None:
    if length is None:
        return None
    centres = np.array([overview.view.probes.mean(axis=0, dtype=np.float64) for overview in overviews])
    origins = np.array([overview.facts.frame.centre * overview.facts.frame.axis_scales for overview in overviews])
    return MoveLimit(
        centres, centres + origins - (datum.frame.centre * datum.frame.axis_scales if datum else 0), length
    )


def far_scans(survey: Survey, settings: SurveySettings, taken_out: Collection[int]) -> list[int]:
    """The placed scans that have moved too far, but for those that are held."""
    details = survey._details
    if not (limit := survey_limit(details.overviews, details.datum, settings.max_move)):
        return []
    poses = np.array([details.working_poses.get(scan, np.eye(4)) for scan in range(len(details.usable))])
    moves = limit.move_of(poses)
    far = [
        n
        for n in details.working_poses
        if moves[n] > limit.farthest and details.usable[n].name not in details.datum.held
    ]
    if far and (settings.control or set(far) <= set(taken_out)):
        raise InputError(
            f"{settings.control or settings.picks}: it moves {details.usable[far[0]].name} by {moves[far[0]]:.3g}, "
            f"and --max-move allows {limit.farthest:g}"
        )
    return far
