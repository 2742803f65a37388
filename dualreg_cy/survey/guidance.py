"""What the user says of a survey: control, picks, and scans and links to hold, use or leave. It is read first."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, nearest_rigid, scale_of, translation
from dualreg_cy.core.options import Pairs, SurveyOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.units import as_crs, unit_symbol, units_of
from dualreg_cy.io.checksum import checksum
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.stated import stated_georeference
from dualreg_cy.io.scan_names import file_called, scan_called, scans_called, scans_matching, stem_of, unknown_name
from dualreg_cy.steps.step import key_of

from .control.framing import Control
from .control.lists import PointList, read_control, read_picks
from .rough_poses import RoughPoses, read_rough_poses
from .scans import PreparedScans


@dataclass(frozen=True)
class Guidance:
    """The user's word, with every scan known by its full name."""

    scans: list[ScanSource]  # those to align, without the excluded ones and the lists themselves
    pinned: list[ScanSource]  # those that stay where their files have them, the reference first
    excluded: list[str]
    forbidden: list[tuple[str, str]]
    linked: list[tuple[str, str]]
    control: Control | None
    stations: dict[str, str]  # control point → the scan whose position it is
    picks: PointList | None
    picked_in: list[str]  # each pick's scan
    # From a report, each maps the scan's file coordinates into one common frame, in metres if the report knows its
    # unit. A poses.csv holds the station in place of that shift, and where the station lies in a file is known only
    # once the scan is prepared. Its matrices therefore map from the file's axes about the station, in the scans' unit.
    rough_poses: dict[str, Floats]
    rough_poses_are_of_stations: bool
    together: list[list[str]]  # the scans of each group
    warnings: list[str]
    key: str  # stands for all of it that can move a scan; empty if there is none. A job's state stores it

    def rough_working_poses(self, scans: PreparedScans) -> dict[int, Floats]:
        """Returns rigid poses by scan number, from each working frame into one common frame, in working units."""
        poses = {}
        for name in filter(self.rough_poses.__contains__, scans.names):
            given, overview = self.rough_poses[name], scans.overviews[scans.numbers[name]]
            if self.rough_poses_are_of_stations:
                pose = given @ translation(-overview.station)
                pose[:3, 3] += given[:3, 3] * (scans.shared.unit - 1)
            else:
                pose = given @ overview.frame.file_from_working
                pose[:3] /= scale_of(pose)
            poses[scans.numbers[name]] = nearest_rigid(pose)
        return poses


def read_guidance(options: SurveyOptions, scans: Sequence[ScanSource], may_name_absent: bool) -> Guidance:
    """With `may_name_absent`, a scan that is not there is only noted, unless it gives the frame or has picks."""
    if options.crs and as_crs(options.crs).is_geographic:
        raise InputError("crs: it is in degrees; state a grid such as UTM")
    lists = [path for path in (options.control, options.picks, options.poses) if path]
    scans = [s for s in scans if not (s.path and os.path.realpath(s.path) in map(os.path.realpath, lists))]
    pinned, warnings = pinned_scans(scans, options), list[str]()

    def is_there(option: str, wanted: str) -> bool:
        if is_absent := may_name_absent and not scans_called(scans, wanted):
            warnings.append(f"{option}: {Path(wanted).name} is not among the scans")
        return not is_absent

    def pairs_of(option: str, pairs: Pairs) -> list[tuple[str, str]]:
        return [_two_scans(scans, pair, option) for pair in pairs if all(is_there(option, end) for end in pair)]

    excluded = _excluded(scans, [wanted for wanted in options.exclude if is_there("exclude", wanted)], pinned)
    warnings += [f"{name} is excluded" for name in excluded]
    forbidden, linked = pairs_of("forbid", options.forbid), pairs_of("link", options.link)
    if both := [pair for pair in linked if set(pair) in map(set, forbidden)]:
        raise InputError(f"{' and '.join(both[0])}: they are forbidden and linked at once")

    def members(wanted: str) -> list[ScanSource]:
        if not scans_called(scans, wanted) and (found := scans_matching(scans, wanted)):
            return found
        return file_called(scans, wanted, "group") if is_there("group", wanted) else []

    groups = [{scan.name for wanted in group for scan in members(wanted)} - set(excluded) for group in options.group]
    together = [sorted(group) for group in groups if group]
    rough = read_rough_poses(Path(options.poses)) if options.poses else RoughPoses([])
    poses = _by_full_name([one for one in rough.named if is_there("poses", one[0])], scans, str(options.poses))

    control, picks = _control(options), read_picks(Path(options.picks)) if options.picks else None
    points, spellings = control.points.names if control else [], {s for one in scans for s in (one.name, stem_of(one))}
    stations = {name: scan_called(scans, name, str(options.control)).name for name in points if name in spellings}
    picked_in = _scans_of_picks(picks, scans, points) if picks else []
    warnings += [note for one in (control and control.points, picks) if one for note in one.notes]

    given: tuple[object, ...] = ([checksum(Path(path)) for path in lists], sorted(options.check), forbidden, linked)
    given += (options.max_move,) if options.max_move else ()
    given += (together,) if together else ()
    frame = control and (control.metres_per_unit, control.has_crs)
    key = key_of("guidance", given, frame, stations, picked_in) if any(given) else ""
    kept = [scan for scan in scans if scan.name not in excluded]
    return Guidance(
        scans=kept,
        pinned=pinned,
        excluded=excluded,
        forbidden=forbidden,
        linked=linked,
        control=control,
        stations=stations,
        picks=picks,
        picked_in=picked_in,
        rough_poses={name: pose for name, pose in poses.items() if name not in excluded},
        rough_poses_are_of_stations=rough.are_of_stations,
        together=together,
        warnings=warnings,
        key=key,
    )


def pinned_scans(scans: Sequence[ScanSource], options: SurveyOptions) -> list[ScanSource]:
    """Returns the reference and then the fixed scans. A fixed file means all of its scans.

    The reference is one scan, since the others in its file may never have been registered.
    """
    first = file_called(scans, options.reference, "reference")[:1] if options.reference else []
    fixed = [scan for wanted in options.fixed for scan in file_called(scans, wanted, "fixed")]
    return list(dict.fromkeys(first + fixed))


def _excluded(scans: Sequence[ScanSource], wanted: Sequence[str], pinned: Sequence[ScanSource]) -> list[str]:
    names = list(dict.fromkeys(scan.name for one in wanted for scan in file_called(scans, one, "exclude")))
    if both := [scan.name for scan in pinned if scan.name in names]:
        raise InputError(f"exclude: {both[0]} gives the survey its frame, so it cannot be left out")
    if len(names) == len(scans):
        raise InputError("no scan is left to align")
    return names


def _by_full_name(poses: list[tuple[str, Floats]], scans: Sequence[ScanSource], where: str) -> dict[str, Floats]:
    found: dict[str, Floats] = {}
    for wanted, pose in poses:
        name = scan_called(scans, wanted, where).name
        if not np.array_equal(found.setdefault(name, pose), pose):
            raise InputError(f"{where}: {name} has more than one pose; keep one")
    return found


def _two_scans(scans: Sequence[ScanSource], pair: tuple[str, str], option: str) -> tuple[str, str]:
    first, second = (scan_called(scans, wanted, option).name for wanted in pair)
    if first == second:
        raise InputError(f"{option}: {first} is named twice, and a link needs two scans")
    return first, second


def _scans_of_picks(picks: PointList, scans: Sequence[ScanSource], control_names: list[str]) -> list[str]:
    """Returns each pick's scan, and refuses a pick that ties that scan to nothing."""
    found = [scan_called(scans, scan, str(picks.path)).name for scan in picks.scans]
    known = [*control_names, *(name for name in picks.names if picks.names.count(name) > 1)]
    if lone := [name for name in picks.names if name not in known]:
        raise unknown_name(str(picks.path), lone[0], "control point, and no pick in another scan,", known)
    return found


def _control(options: SurveyOptions) -> Control | None:
    if not options.control:
        if options.check:
            raise InputError("check: check points are points of a control list, and none is given")
        return None
    grid = units_of(as_crs(options.crs)) if options.crs else None
    foot = options.unit if options.unit in ("ft", "us-ft") else None  # any other is the scans' alone
    points = read_control(Path(options.control), unit_symbol(grid[0]) if grid else foot)
    if unknown := [name for name in options.check if name not in points.names]:
        raise unknown_name("check", unknown[0], f"point of {points.path}", points.names)
    # Heights are in the plan's unit unless the list itself says otherwise, whatever the CRS has.
    own = Georeference(metres_per_unit=points.metres_per_unit or (grid and (grid[0], grid[0])))
    stated = stated_georeference(own, str(points.path), options.crs)
    return Control(points, frozenset(options.check), stated.metres_per_unit, options.crs is not None)
