"""From a solved network to each scan's transform between files, or the reason why it has none."""

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.core.settings import Settings
from dualreg_cy.core.units import unit_name
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.results.survey import Datum, OpenPlace, ScanFile, ScanOverview, Survey, SurveyDetails
from dualreg_cy.survey.control.readings import listed
from dualreg_cy.survey.solve import Solution

from .datum import datum_of
from .scan_files import in_content_order
from .unplaced import open_places, why_exchangeable, why_unplaced


def place_scans(
    scans: list[ScanFile],
    overviews: dict[str, ScanOverview],
    failures: dict[str, str],
    solution: Solution,
    datum: Datum | None,
    anchor: int,
    shared: SharedScales,
    settings: Settings,
) -> Survey:
    """The group of the scan `anchor` is placed. With no datum, that scan gives the frame."""
    usable = in_content_order(scans, overviews)
    ordered = [overviews[scan.name] for scan in usable]
    facts = [overview.facts for overview in ordered]
    frames = [one.frame for one in facts]
    groups, poses = solution.network.groups, solution.network.poses
    if datum is None:
        datum, poses = datum_of([usable[anchor]], overviews), np.linalg.inv(poses[anchor]) @ poses
    assert datum is not None
    working = {number: poses[number] for number in range(len(usable)) if groups[number] == groups[anchor]}
    file_from_group = datum.frame.file_from_working @ poses[anchor] @ np.linalg.inv(solution.network.poses[anchor])
    placed = {
        usable[n].name: datum.frame.file_from_working @ pose @ frames[n].working_from_file
        for n, pose in working.items()
    }
    placed |= datum.held
    names, reasons, apart = [scan.name for scan in usable], dict(failures), []
    places: dict[str, list[OpenPlace]] = {}
    for label in np.setdiff1d(groups, groups[anchor]):
        members = np.flatnonzero(groups == label)
        found = open_places(solution, members, int(groups[anchor]))
        apart.append(sorted(names[number] for number in members))
        for number in members.tolist():
            there: list[Floats] = [file_from_group @ place.motion @ solution.network.poses[number] for place in found]
            places[names[number]] = [
                OpenPlace(
                    pose @ frames[number].working_from_file, names[place.beside], move(ordered[number].station, pose)
                )
                for pose, place in zip(there, found, strict=True)
            ]
            mates = [name for name in apart[-1] if name != names[number]]
            reasons[names[number]] = why_unplaced(solution, found, places[names[number]], mates, number)
            if len(found) < 2 and (alike := solution.layout.look_alikes.get(number)):
                reasons[names[number]] = why_exchangeable(sorted(names[other] for other in alike))
    return Survey(
        {scan.name: placed[scan.name] for scan in scans if scan.name in placed},
        {scan.name: reasons[scan.name] for scan in scans if scan.name not in placed},
        datum.reference,
        sorted(group for group in apart if len(group) > 1),
        list(dict.fromkeys(filter(None, (text for one in facts for text in (*one.warnings, one.grid_objection))))),
        SurveyDetails(scans, usable, ordered, solution, working, places, datum, shared, settings),
    )


def unit_notes(overviews: dict[str, ScanOverview], shared: SharedScales) -> list[str]:
    silent = [name for name, one in overviews.items() if not one.facts.frame.unit_is_declared]
    if not silent or shared.unit == 1:
        return []
    return [
        f"{listed(silent)}: no unit is declared, so that of the other scans is taken, the {unit_name(shared.unit)}. "
        "If that is wrong, state the unit, as in --unit m"
    ]
