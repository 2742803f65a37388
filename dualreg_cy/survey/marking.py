"""The targets, picks and stations of a survey's scans, each in its scan's working frame."""

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import move
from dualreg_cy.steps.step import Runner, all_succeeded

from .control.marks import Mark
from .control.targets.spheres import with_shared_sizes
from .control.targets.step import target_step
from .guidance import Guidance
from .scans import PreparedScans

PICK_SIGMA_M, PICK_NOISES = 0.005, 2  # where none is given: a click lands on a point near the feature
ORIGIN_SIGMA_M = 1e-4  # a scan's origin is exact


def marks_of(guidance: Guidance, scans: PreparedScans, noise: float, runner: Runner) -> list[Mark]:
    numbers, overviews, marks = scans.numbers, scans.overviews, []
    for name, scan in guidance.stations.items():
        if (number := numbers.get(scan)) is not None and guidance.control:
            if not overviews[number].view.is_evident or overviews[number].view.is_recovered:
                raise InputError(
                    f"{guidance.control.points.path}: {name} is named after {scan}, so it is that scanner's position, "
                    "but the scan does not show exactly where its scanner stood. Rename the point, or remove it"
                )
            place = overviews[number].view.position.astype(float)
            marks.append(Mark(number, "station", place, ORIGIN_SIGMA_M**2 * np.eye(3), name))
    if picks := guidance.picks:
        for scan, name, place, sigmas in zip(guidance.picked_in, picks.names, picks.places, picks.sigmas, strict=True):
            if (number := numbers.get(scan)) is not None:
                frame = overviews[number].frame
                if (
                    picks.metres_per_unit
                    and frame.unit_is_declared
                    and not np.isclose(picks.metres_per_unit[0], frame.unit)
                ):
                    raise InputError(
                        f"{picks.path}: its header names another unit than {scan} has; pick in the scan's own"
                    )
                own = np.where(np.isnan(sigmas), max(PICK_SIGMA_M, PICK_NOISES * noise), sigmas * frame.unit)
                marks.append(Mark(number, "pick", move(place, frame.working_from_file), np.diag(own**2), name))
    named = {*guidance.stations, *(picks.names if picks else ())}
    if guidance.control and not named.issuperset(guidance.control.points.names):
        outcomes = runner.run(
            [target_step(scan, one.frame, one.view) for scan, one in zip(scans.usable, overviews, strict=True)]
        )
        found = all_succeeded(outcomes)
        seen_in = [number for number, own in enumerate(found) for _ in own.targets]
        targets = with_shared_sizes([target for own in found for target in own.targets])
        marks += [
            Mark(scan, one.kind, one.centre, one.covariance[:3, :3], diameter=2 * one.radius)
            for scan, one in zip(seen_in, targets, strict=True)
        ]
    return marks
