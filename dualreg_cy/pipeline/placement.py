"""From a solved network to each scan's transform between files, or the reason why it has none."""

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.settings import Settings
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.results.survey import Datum, ScanFile, ScanOverview, Survey, SurveyDetails
from dualreg_cy.survey.solve import Solution

from .datum import datum_of, natural_reference
from .scan_files import in_content_order


def place_scans(
    scans: list[ScanFile],
    overviews: dict[str, ScanOverview],
    failures: dict[str, str],
    solution: Solution,
    datum: Datum | None,
    shared: SharedScales,
    settings: Settings,
) -> Survey:
    usable = in_content_order(scans, overviews)
    ordered = [overviews[scan.name] for scan in usable]
    frames = [overview.facts.frame for overview in ordered]
    held = [number for number, scan in enumerate(usable) if datum and scan.name in datum.held]
    groups, poses = solution.network.groups, solution.network.poses
    anchor = min(held) if held else natural_reference(solution, ordered)
    if datum is None:
        datum, poses = datum_of([usable[anchor]], overviews), np.linalg.inv(poses[anchor]) @ poses
    assert datum is not None
    working = {number: poses[number] for number in range(len(usable)) if groups[number] == groups[anchor]}
    placed, guesses = (
        {usable[n].name: datum.frame.file_from_working @ pose @ frames[n].working_from_file for n, pose in some.items()}
        for some in (working, _best_guesses(solution, working))
    )
    placed |= datum.held
    apart = [
        sorted(usable[n].name for n in np.flatnonzero(groups == label))
        for label in np.unique(groups)
        if label != groups[anchor]
    ]
    reasons = failures | {
        usable[n].name: _why_unplaced(n, solution, usable) for n in range(len(usable)) if n not in working
    }
    return Survey(
        {scan.name: placed[scan.name] for scan in scans if scan.name in placed},
        {scan.name: reasons[scan.name] for scan in scans if scan.name not in placed},
        datum.reference,
        sorted(group for group in apart if len(group) > 1),
        list(dict.fromkeys(warning for overview in ordered for warning in overview.facts.warnings)),
        SurveyDetails(scans, usable, ordered, solution, working, guesses, datum, shared, settings),
    )


def _best_guesses(solution: Solution, placed: dict[int, Floats]) -> dict[int, Floats]:
    """Each group of unplaced scans, posed by its best link to a placed scan."""
    groups, poses = solution.network.groups, solution.network.poses
    guesses: dict[int, Floats] = {}
    for link in sorted(solution.links, key=lambda link: link.odds.score):
        for scan, other in ((link.source, link.target), (link.target, link.source)):
            if other in placed and scan not in placed:
                motion = placed[other] @ link.pose_from(scan) @ np.linalg.inv(poses[scan])
                guesses |= {int(mate): motion @ poses[mate] for mate in np.flatnonzero(groups == groups[scan])}
    return guesses


def _why_unplaced(number: int, solution: Solution, usable: list[ScanFile]) -> str:
    groups = solution.network.groups
    outward = [
        link
        for link in solution.links
        if (groups[link.source] == groups[number]) != (groups[link.target] == groups[number])
    ]
    mates = sorted(usable[other].name for other in np.flatnonzero(groups == groups[number]) if other != number)
    if any(link.is_good for link in outward):
        return "its links to the other scans contradict each other"
    if mates:
        listed = ", ".join(mates[:5]) + (f" and {len(mates) - 5} more" if len(mates) > 5 else "")
        return f"it ties only to {listed}, and that group has no good link to the rest"
    if not outward:
        return "it matches no other scan; it may overlap too little, or show another place"
    best = max(outward, key=lambda link: link.odds.score)
    return f"its best link, to {usable[best.source + best.target - number].name}, is doubtful: {best.result.reasons[0]}"
