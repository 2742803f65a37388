"""The targets, picks and stations of a survey's scans, each in its scan's working frame."""

from collections.abc import Sequence

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import move
from dualreg_cy.results.survey import ScanFile, ScanOverview
from dualreg_cy.survey.control.marks import Mark
from dualreg_cy.survey.control.targets.spheres import with_shared_sizes

from .guidance import Guidance
from .steps import Runner, all_succeeded
from .target_steps import target_step

PICK_SIGMA_M, PICK_NOISES = 0.005, 2  # where none is given: a click lands on a point near the feature
STATION_SIGMA_M = 1e-4  # a scan's origin is exact


def marks_of(
    guidance: Guidance, usable: Sequence[ScanFile], overviews: Sequence[ScanOverview], noise: float, runner: Runner
) -> list[Mark]:
    numbers, marks = {scan.name: number for number, scan in enumerate(usable)}, []
    for name, scan in guidance.stations.items():
        if (number := numbers.get(scan)) is not None and guidance.control:
            if not overviews[number].view.is_evident:
                raise InputError(
                    f"{guidance.control.points.path}: {name} is named after {scan}, so it is that scanner's position, "
                    "but the scan does not show where its scanner stood. Rename the point, or remove it"
                )
            place = overviews[number].view.position.astype(float)
            marks.append(Mark(number, "station", place, STATION_SIGMA_M**2 * np.eye(3), name))
    if picks := guidance.picks:
        for scan, name, place, sigmas in zip(guidance.picked_in, picks.names, picks.places, picks.sigmas, strict=True):
            if (number := numbers.get(scan)) is not None:
                frame = overviews[number].facts.frame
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
        outcomes = runner.run([target_step(*one) for one in zip(usable, overviews, strict=True)])
        found = all_succeeded(outcomes)
        scans = [number for number, own in enumerate(found) for _ in own.targets]
        targets = with_shared_sizes([target for own in found for target in own.targets])
        marks += [
            Mark(scan, one.kind, one.centre, one.covariance[:3, :3], diameter=2 * one.radius)
            for scan, one in zip(scans, targets, strict=True)
        ]
    return marks
