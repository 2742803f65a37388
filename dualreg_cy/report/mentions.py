"""Sentences for a page: the names in them become links."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from dualreg_cy.core.text import printable
from dualreg_cy.survey.entries import Finding

from .rows import RANKS, Rows

Pieces = list[tuple[str, str | None]]  # of a sentence, each with the anchor of what it names
_START = r"""(?<![^\s('"])"""
# Control points are often called 1, 2 and 3, and those must not be found in "2.5 mm".
_END = r"""(?=[,;:)'"]|\.?(?:\s|$))(?! mm?\b| %)"""
_URGENT_KINDS = ("tolerance", "blunder", "unplaced", "link")  # in this order


def pieces_of(sentence: str, anchors: Mapping[str, str]) -> Pieces:
    """Cuts a sentence at the names that it holds, and gives each name its anchor."""
    shown, done = {printable(name): anchor for name, anchor in anchors.items()}, 0
    names = "|".join(map(re.escape, sorted(shown, key=len, reverse=True)))
    pieces: Pieces = []
    for match in re.finditer(f"{_START}(?:{names}){_END}", sentence) if shown else ():
        pieces += [(sentence[done : match.start()], None), (match[0], shown[match[0]])]
        done = match.end()
    return [*pieces, (sentence[done:], None)]


@dataclass(frozen=True)
class Advice:
    pieces: Pieces
    subject: str | None  # the anchor of what it is chiefly about
    option: str | None


def advice_of(findings: list[Finding], rows: Rows) -> list[Advice]:
    """Puts the urgent kinds of finding first, and those in turn, so that a long list of one kind hides no other."""
    scans, points = ({row.name: row.id for row in own} for own in (rows.scans, rows.control))
    links = {frozenset(row.ends): row for row in rows.links}
    advice, turns = [], Counter[str]()

    def urgency(finding: Finding) -> int:
        link = links.get(frozenset(finding.scans))
        return -RANKS[link.level] if link else 0

    for finding in sorted(findings, key=urgency):
        anchors = {name: points[name] for name in finding.points if name in points}
        anchors |= {name: scans[name] for name in finding.scans if name in scans}
        if link := links.get(frozenset(finding.scans)):
            anchors = {" – ".join(ends): link.id for ends in (link.ends, link.ends[::-1])} | anchors
        text, option = printable(finding.text), finding.option and printable(finding.option)
        if option and text.endswith(option):
            text = text.removesuffix(option)
        else:
            option = None
        kind = _URGENT_KINDS.index(finding.kind) if finding.kind in _URGENT_KINDS else len(_URGENT_KINDS)
        turns[finding.kind] += 1
        key = kind == len(_URGENT_KINDS), turns[finding.kind], kind
        advice.append((key, Advice(pieces_of(text, anchors), next(iter(anchors.values()), None), option)))
    return [one for _, one in sorted(advice, key=lambda pair: pair[0])]
