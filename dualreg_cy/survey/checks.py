"""Which scans something independent confirms, and which links deserve a look."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dualreg_cy.core.geometry import move

from .entries import ControlEntry, Finding, LinkEntry, LoopEntry
from .linking.graph import PoseGraph
from .linking.loops import copies_among, neighbours_by, shortest_loops
from .scans import PreparedScans

MIN_CHECKING_POINTS = 2  # one listed point would still fit if the scan were turned about it
HIGH_RESIDUAL_MEDIANS = 3  # a link this many times rougher than the survey's median is pointed out
HIGH_DISAGREEMENT_VOXELS = 0.25  # a link that had to give more than this to close its loops is pointed out


@dataclass(frozen=True)
class Checks:
    checked: set[str]  # the scans that a loop, two fixed scans or two listed points confirm
    loops: list[LoopEntry]
    lone_links: list[list[str]]  # the ends of each link that alone joins two checked parts
    copies: dict[str, str]  # each scan that only repeats another from the same place, with that other


def check_scans(
    graph: PoseGraph, scans: PreparedScans, pinned: set[str], control: list[ControlEntry], findings: list[Finding]
) -> Checks:
    """Only `pinned` scans check their neighbours. Those that a job holds got their poses from these same links."""
    names = scans.names
    stations = np.array([move(one.station, pose) for one, pose in zip(scans.overviews, graph.poses, strict=True)])
    copies = copies_among(graph.used, stations, scans.shared.scales.voxel)
    independent = [link for link in graph.used if link.source not in copies and link.target not in copies]
    (loops, bridges), neighbours = shortest_loops(independent), neighbours_by(independent)
    between_pinned = {scan for scan, others in neighbours.items() if sum(names[n] in pinned for n in others) > 1}
    # A scan that only its points placed has no links, and so nothing that those points could check.
    points_seen = _fitting_points(control, findings)
    on_control = {scan for scan in neighbours if points_seen[names[scan]] >= MIN_CHECKING_POINTS}
    checked = ({scan for loop in loops for scan in loop.scans} | between_pinned) - graph.by_link | on_control
    checked = (checked | {copy for copy, original in copies.items() if original in checked}) - graph.by_order
    lone = [ends for link in bridges if (ends := {link.source, link.target}) <= checked and not ends <= on_control]
    return Checks(
        {names[scan] for scan in checked},
        [
            LoopEntry(scans=[names[n] for n in one.scans], misclosure=one.misclosure, misclosure_deg=one.misclosure_deg)
            for one in loops
        ],
        [sorted(names[end] for end in ends) for ends in lone],
        {names[copy]: names[original] for copy, original in copies.items()},
    )


def _fitting_points(control: list[ControlEntry], findings: list[Finding]) -> Counter[str]:
    """Counts for each scan the listed points that it shows and that no finding doubts."""
    doubted = {name for one in findings if one.kind == "blunder" for name in one.points}
    fitting = [one for one in control if one.role in ("control", "check") and one.name not in doubted]
    return Counter(scan for entry in fitting for scan in entry.scans)


def typical_rmse(links: list[LinkEntry]) -> float:
    in_use = [link.rmse or 0 for link in links if link.is_in_use]
    return float(np.median(in_use)) if in_use else 0


def with_flaws(links: list[LinkEntry], voxel: float) -> list[LinkEntry]:
    """Sorts the links by their scans' names, and says of each one in use what is wrong with it, if anything."""
    typical = typical_rmse(links)

    def flaw_of(link: LinkEntry) -> Literal["forced", "moved", "rough"] | None:
        if link.forced and link.verdict != "good":
            return "forced"
        if (link.disagreement or 0) > HIGH_DISAGREEMENT_VOXELS * voxel:
            return "moved"
        return "rough" if (link.rmse or 0) > HIGH_RESIDUAL_MEDIANS * typical else None

    links = sorted(links, key=lambda link: (link.source, link.target))
    return [link.model_copy(update={"flaw": flaw_of(link)}) if link.is_in_use else link for link in links]
