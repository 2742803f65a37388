"""What to look at in a survey's scans and links, each with the option that acts on it."""

from collections.abc import Iterator

from dualreg_cy.core.text import length, typed_option
from dualreg_cy.survey.checks import Checks, typical_rmse
from dualreg_cy.survey.entries import Finding, LinkEntry, ScanEntry


def scan_findings(scans: list[ScanEntry], given: set[str], look_alikes: set[str]) -> Iterator[Finding]:
    """Names the unplaced and the unchecked scans. The `given` scans define the frame, and so need no check."""
    for scan in (scan for scan in scans if not scan.placed):
        cure = leave = typed_option("--exclude", scan.name)
        text = f"{scan.name} is not placed: {scan.reason}."
        if len(scan.places) == 1 and scan.name not in look_alikes:
            cure = typed_option("--link", scan.name, scan.places[0].beside)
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


def link_findings(links: list[LinkEntry], checks: Checks, placed: set[str], unit: str) -> Iterator[Finding]:
    for ends in checks.lone_links:
        text = f"Two parts of the survey hang together by one link, {' – '.join(ends)}."
        text += " Look at its slices, or add a scan that sees both parts."
        yield Finding(kind="link", text=text, scans=ends)
    typical = typical_rmse(links)
    for link in links:
        ends, apart = [link.source, link.target], length(link.disagreement, unit)
        name, cure = f"The link {' – '.join(ends)}", typed_option("--forbid", *ends)
        if link.status == "rejected" and set(ends) <= placed:
            by = f" by {apart}" if link.disagreement else ""
            text = f"{name} looked good but disagrees with the rest{by}, and was dropped. Look at its slices: if the "
            yield Finding(kind="link", text=text + "two scans fit as delivered, nothing more is needed.", scans=ends)
        elif link.flaw == "forced":
            text = f"{name} is used because of --link, though alone it is {link.verdict}. Look at its overlap."
            yield Finding(kind="link", text=text, scans=ends)
        elif link.flaw == "moved":
            text = f"{name} had to give {apart} to close its loops. To drop it: {cure}"
            yield Finding(kind="link", text=text, scans=ends, option=cure)
        elif link.flaw == "rough":
            text = f"{name} has residuals of {length(link.rmse, unit)}, against a typical {length(typical, unit)}."
            yield Finding(kind="link", text=f"{text} To drop it: {cure}", scans=ends, option=cure)
    for copy, original in checks.copies.items():
        text = f"{copy} repeats {original} from the same place, so it checks nothing."
        yield Finding(kind="unchecked", text=text, scans=[copy, original])
