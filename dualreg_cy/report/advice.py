"""What to look at in a survey's scans and links, each with the option that acts on it."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from dualreg_cy.results.accuracy import Finding

from .models import LinkEntry, ScanEntry
from .text import length, option

HIGH_RESIDUAL_MEDIANS = 3  # a link this many times rougher than the survey's median is pointed out
HIGH_DISAGREEMENT_VOXELS = 0.25


def scan_advice(scans: list[ScanEntry], given: set[str], look_alikes: set[str]) -> Iterator[Finding]:
    """The `given` scans define the frame, and so need no check."""
    for scan in (scan for scan in scans if not scan.placed):
        cure = leave = option("--exclude", scan.name)
        text = f"{scan.name} is not placed: {scan.reason}."
        if len(scan.places) == 1 and scan.name not in look_alikes:
            cure = option("--link", scan.name, scan.places[0].beside)
            text += f" If you know that it overlaps {scan.places[0].beside}, add {cure} to the command."
        yield Finding(kind="unplaced", text=f"{text} To go on without it: {leave}", scans=[scan.name], option=cure)
    for scan in (scan for scan in scans if scan.by_order):
        text = f"{scan.name} fits several places equally well, and only the order of capture picked this one."
        yield Finding(kind="unchecked", text=f"{text} Confirm it.", scans=[scan.name])
    for scan in scans:
        if scan.by_link and not scan.checked:
            text = (
                f"{scan.name} is placed only because of --link, and a look-alike would fit too. Confirm it on the plan."
            )
            yield Finding(kind="unchecked", text=text, scans=[scan.name])
        elif scan.placed and not (scan.checked or scan.name in given or scan.by_order):
            text = f"{scan.name} is unchecked: no loop of links passes through it, so nothing else confirms its pose."
            text += " Add a scan or a control point that it sees."
            yield Finding(kind="unchecked", text=text, scans=[scan.name])


def typical_rmse(links: list[LinkEntry]) -> float:
    in_use = [link for link in links if link.status in ("used", "confirmed")]
    return float(np.median([link.rmse or 0 for link in in_use])) if in_use else 0


def flaw_of(link: LinkEntry, voxel: float, typical: float) -> Literal["forced", "moved", "rough"] | None:
    """Of a link that is in use."""
    if link.forced and link.verdict != "good":
        return "forced"
    if (link.disagreement or 0) > HIGH_DISAGREEMENT_VOXELS * voxel:
        return "moved"
    return "rough" if (link.rmse or 0) > HIGH_RESIDUAL_MEDIANS * typical else None


def link_advice(
    links: list[LinkEntry], lone: list[set[str]], placed: set[str], voxel: float, unit: str
) -> Iterator[Finding]:
    """`lone` are the links that alone join two checked parts."""
    for ends in map(sorted, lone):
        text = f"Two parts of the survey hang together by one link, {' – '.join(ends)}."
        text += " Look at its slices, or add a scan that sees both parts."
        yield Finding(kind="link", text=text, scans=ends)
    typical = typical_rmse(links)
    for link in links:
        ends, apart = [link.source, link.target], length(link.disagreement, unit)
        name, cure = f"The link {' – '.join(ends)}", option("--forbid", *ends)
        if link.status == "rejected" and set(ends) <= placed:
            by = f" by {apart}" if link.disagreement else ""
            text = f"{name} looked good but disagrees with the rest{by}, and was dropped. Look at its slices: if the "
            yield Finding(kind="link", text=text + "two scans fit as delivered, nothing more is needed.", scans=ends)
        elif link.status in ("rejected", "unused"):
            continue
        elif (flaw := flaw_of(link, voxel, typical)) == "forced":
            text = f"{name} is used because of --link, though alone it is {link.verdict}. Look at its overlap."
            yield Finding(kind="link", text=text, scans=ends)
        elif flaw == "moved":
            text = f"{name} had to give {apart} to close its loops. To drop it: {cure}"
            yield Finding(kind="link", text=text, scans=ends, option=cure)
        elif flaw == "rough":
            text = f"{name} has residuals of {length(link.rmse, unit)}, against a typical {length(typical, unit)}."
            yield Finding(kind="link", text=f"{text} To drop it: {cure}", scans=ends, option=cure)
