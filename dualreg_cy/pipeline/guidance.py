"""What the user says of a survey: control, picks, and links and scans to use or to leave. It is read first."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.core.units import as_crs, units_of
from dualreg_cy.io.checksum import checksum
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.stated import stated_georeference
from dualreg_cy.io.text.axis_names import WHICH_FOOT
from dualreg_cy.io.writing import output_stem
from dualreg_cy.results.survey import ScanFile
from dualreg_cy.survey.control.framing import Control
from dualreg_cy.survey.control.lists import PointList, read_control, read_picks
from dualreg_cy.survey.control.readings import listed

from .scan_files import MAX_LISTED
from .steps import key_of


@dataclass(frozen=True)
class Guidance:
    control: Control | None
    picks: PointList | None
    picked_in: list[str]  # each pick's scan, by its full name
    stations: dict[str, str]  # control point → the scan whose position it is
    links: dict[str, list[tuple[str, str]]]  # under "forbid" and "link"
    excluded: list[str]
    left_out: set[str]  # those, and the lists themselves if they lie among the scans
    notes: list[str]
    key: str  # stands for all of it that can move a scan; empty if there is none

    def pairs(self, option: str, usable: Sequence[ScanFile]) -> set[tuple[int, int]]:
        numbers = {scan.name: number for number, scan in enumerate(usable)}
        ends = [(numbers[a], numbers[b]) for a, b in self.links[option] if a in numbers and b in numbers]
        return {(min(pair), max(pair)) for pair in ends}


def read_guidance(
    settings: SurveySettings, scans: Sequence[ScanFile], pinned: Sequence[ScanFile], is_job: bool
) -> Guidance:
    """A job may go on naming a scan that has since been deleted, or is absent for a night."""
    if settings.crs and as_crs(settings.crs).is_geographic:
        raise InputError("crs: it is in degrees; state a grid such as UTM")
    lists = [path for path in (settings.control, settings.picks) if path]
    left_out = {scan.name for scan in scans if os.path.realpath(scan.path) in map(os.path.realpath, lists)}
    scans, notes = [scan for scan in scans if scan.name not in left_out], []
    excluded: list[str] = []
    for wanted in settings.exclude:
        if not (found := _called(scans, wanted)) and not is_job:
            raise _unknown("exclude", wanted, "scan", (scan.name for scan in scans))
        excluded += [scan.name for scan in found if scan.name not in excluded]
        notes += [f"{scan.name} is excluded" for scan in found] or [f"exclude: {wanted} is not among the scans"]
    left_out.update(excluded)
    if both := [scan.name for scan in pinned if scan.name in left_out]:
        raise InputError(f"exclude: {both[0]} gives the survey its frame, so it cannot be left out")
    if all(scan.name in left_out for scan in scans):
        raise InputError("no scan is left to align")
    links = _links(settings, scans, is_job, notes)
    control, picks = _control(settings), read_picks(Path(settings.picks)) if settings.picks else None
    names = control.points.names if control else []
    picked_in = [_one(scans, scan, str(picks.path)).name for scan in picks.scans] if picks else []
    for name in picks.names if picks else ():
        if picks and name not in names and picks.names.count(name) < 2:
            known = [*names, *(other for other in picks.names if picks.names.count(other) > 1)]
            raise _unknown(str(picks.path), name, "control point, and no pick in another scan,", known)
    spellings = {spelling for scan in scans for spelling in _spellings(scan)}
    stations = {name: _one(scans, name, str(settings.control)).name for name in names if name in spellings}
    notes += [note for one in (control and control.points, picks) if one for note in one.notes]
    if settings.crs:  # which says what foot it is
        notes = [note for note in notes if not note.endswith(WHICH_FOOT)]
    given: tuple[object, ...] = (
        [checksum(Path(path)) for path in lists],
        sorted(settings.check),
        links["forbid"],
        links["link"],
    )
    given += (settings.max_move,) if settings.max_move else ()
    key = (
        key_of("guidance", given, control and (control.metres_per_unit, control.has_crs), stations, picked_in)
        if any(given)
        else ""
    )
    return Guidance(control, picks, picked_in, stations, links, excluded, left_out, notes, key)


def _links(
    settings: SurveySettings, scans: Sequence[ScanFile], is_job: bool, notes: list[str]
) -> dict[str, list[tuple[str, str]]]:
    links: dict[str, list[tuple[str, str]]] = {"forbid": [], "link": []}
    for option, pairs in (("forbid", settings.forbid), ("link", settings.link)):
        for pair in pairs:
            if is_job and (absent := [name for name in pair if not _called(scans, name)]):
                notes.append(f"{option}: {absent[0]} is not among the scans")
                continue
            a, b = (_one(scans, name, option).name for name in pair)
            if a == b:
                raise InputError(f"{option}: {a} is named twice, and a link needs two scans")
            if option == "link" and {a, b} in map(set, links["forbid"]):
                raise InputError(f"{a} and {b}: they are forbidden and linked at once")
            links[option].append((a, b))
    return links


def _control(settings: SurveySettings) -> Control | None:
    if not settings.control:
        if settings.check:
            raise InputError("check: check points are points of a control list, and none is given")
        return None
    points = read_control(Path(settings.control))
    if unknown := [name for name in settings.check if name not in points.names]:
        raise _unknown("check", unknown[0], f"point of {points.path}", points.names)
    # Heights are in the plan's unit unless the list itself says otherwise, whatever the CRS has.
    grid = units_of(as_crs(settings.crs)) if settings.crs else None
    own = Georeference(metres_per_unit=points.metres_per_unit or (grid and (grid[0], grid[0])))
    stated = stated_georeference(own, str(points.path), settings.crs)
    return Control(points, frozenset(settings.check), stated.metres_per_unit, settings.crs is not None)


def _spellings(scan: ScanFile) -> tuple[str, str]:
    return scan.name, output_stem(scan.path) + ("" if scan.part is None else f"_{scan.part + 1}")


def _called(scans: Sequence[ScanFile], wanted: str) -> list[ScanFile]:
    """By name, stem or path. A file's name means all of its scans."""
    if found := [scan for scan in scans if wanted in (scan.name, scan.name.rpartition("#")[0])]:
        return found
    path = os.path.realpath(wanted)
    return [scan for scan in scans if wanted in _spellings(scan) or os.path.realpath(scan.path) == path]


def _one(scans: Sequence[ScanFile], wanted: str, where: str) -> ScanFile:
    if not (found := _called(scans, wanted)):
        raise _unknown(where, wanted, "scan", (scan.name for scan in scans))
    if len(found) > 1:
        raise InputError(f"{where}: {wanted!r} can mean {listed([scan.name for scan in found])}; name one of them")
    return found[0]


def _unknown(where: str, name: str, kind: str, known: Iterable[str]) -> InputError:
    names = listed(list(dict.fromkeys(known)), MAX_LISTED) or "none"
    return InputError(f"{where}: no {kind} is called {name!r}; the names are: {names}")
