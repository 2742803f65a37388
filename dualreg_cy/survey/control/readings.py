"""How a control list is to be read: which column is east, in what unit, and which point is which."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isclose

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats, angle_deg, lengths, move
from dualreg_cy.core.text import listed
from dualreg_cy.core.units import FOOT_SPREAD, METRES_PER_UNIT, unit_name

from .lists import PointList
from .marks import Point
from .matching import ANY_TARGET, COMPETING_SHARE, UNSEEN, Matcher, Matching

POINT_SIGMA_M, STATION_SIGMA_M = 0.002, 0.02  # where a list gives none: a total station, and GNSS with corrections
MIN_REACH_M, REACH_NOISES, REACH_SIGMAS = 0.03, 10, 4
LIST_UNITS = ("m", "ft", "mm")
SURE_POINTS = 6  # if so many fit, and most of the list, it cannot also fit in another unit


@dataclass(frozen=True)
class Reading:
    """One way to read a control list, with an order of columns and a unit, which puts it in the working frame."""

    source: PointList
    is_swapped: bool
    frame: Frame

    @property
    def places(self) -> Floats:
        return move(self.source.places[:, [1, 0, 2] if self.is_swapped else [0, 1, 2]], self.frame.working_from_file)

    def sigmas(self, stations: Sequence[str]) -> Floats:
        """Returns each point's three sigmas in the working unit. Where the list gives none, a usual value stands in."""
        usual = np.where(np.isin(self.source.names, stations), STATION_SIGMA_M, POINT_SIGMA_M)
        return np.where(np.isnan(self.source.sigmas), usual[:, None], self.source.sigmas * self.frame.unit)


@dataclass(frozen=True)
class GroupPoints:
    """The points that one group of linked scans shows, with their places in the frame of that group."""

    points: list[Point]
    places: Floats
    noise: float
    level: bool

    @property
    def stations(self) -> list[str]:
        return [point.name for point in self.points if point.name and point.marks[0].kind == "station"]

    def matcher(self, names: Sequence[str | None], listed: Floats, sigmas: Floats, taken: set[str]) -> Matcher:
        """Sets up the matching of listed points to these. A name in `taken` is a pick or a station, never a target."""
        numbers = {point.name: number for number, point in enumerate(self.points) if point.name is not None}
        partners = np.array([numbers.get(name or "", UNSEEN if name in taken else ANY_TARGET) for name in names], int)
        reaches = reach_of(sigmas.max(axis=1), self.noise)
        targets = np.flatnonzero([point.name is None for point in self.points])
        return Matcher(listed, reaches, partners, self.places, targets, self.level)


def reach_of(sigmas: Floats, noise: float) -> Floats:
    """Returns how far from each listed point its sighting may lie."""
    return max(MIN_REACH_M, REACH_NOISES * noise) + REACH_SIGMAS * sigmas


def match_list(
    control: PointList, units: tuple[float, float] | None, seen: GroupPoints, taken: set[str], scans_declare_unit: bool
) -> tuple[Reading, Matching]:
    """Finds the one reading of a list that fits the scans' points, or refuses the list with the cause.

    `units` are those that the list or the stated CRS declares. Others are tried too, to say what is amiss.
    """
    sizes = [METRES_PER_UNIT[name] for name in LIST_UNITS]
    allowed = [units] if units else [(size, size) for size in sizes]
    others = sizes + ([] if scans_declare_unit else [allowed[0][0] / size for size in sizes])
    unlike = [
        size for size in dict.fromkeys(others) if not any(isclose(size, own, rel_tol=FOOT_SPREAD) for own, _ in allowed)
    ]
    fits: list[tuple[Reading, Matching]] = []
    for plan, height in allowed + [(size, size) for size in unlike]:
        if any(one.size >= max(SURE_POINTS, COMPETING_SHARE * len(control.names)) for _, one in fits):
            break
        for is_swapped in (False, True):
            centre = np.median(control.places[:, [1, 0, 2] if is_swapped else [0, 1, 2]], axis=0).round()
            is_declared = scans_declare_unit or units is not None or plan != 1
            reading = Reading(control, is_swapped, Frame(centre, plan, height / plan, is_declared))
            matcher = seen.matcher(control.names, reading.places, reading.sigmas(seen.stations), taken)
            fits += [(reading, matching) for matching in matcher.matchings()]
    if not fits:
        raise refusal(control, _why_nothing_fits(control, seen, scans_declare_unit))
    reading, matching = _unambiguous_fit(control, fits, [plan for plan, _ in allowed], scans_declare_unit)
    for other, part in fits:
        if other is reading and part.is_upright and not part.pairs.keys() & matching.pairs.keys():
            raise refusal(control, _why_it_fits_in_two_places(control, matching, part, seen))
    return reading, matching


def _unambiguous_fit(
    control: PointList, fits: list[tuple[Reading, Matching]], allowed: list[float], scans_declare_unit: bool
) -> tuple[Reading, Matching]:
    """Picks the best fit, and refuses the list if that goes against what it declares or another fits as well."""
    fits = sorted(fits, key=lambda fit: (-fit[1].size, fit[0].frame.unit not in allowed, fit[0].is_swapped))
    top = [fit for fit in fits if fit[1].competes_with(fits[0][1])]
    # Points near a plane also fit their mirror image, upside down.
    upright = [fit for fit in top if fit[1].is_upright]
    if not upright and (control.order == "unknown" or top[0][0].is_swapped):
        raise refusal(
            control,
            "it fits only with the scans on their side or upside down, so nothing tells easting from northing. "
            "Check its columns, and name them in a header such as Name,Easting,Northing,Height",
        )
    top = upright or top
    top = [fit for fit in top if fit[1].named == max(matching.named for _, matching in top)]
    reading, best = top[0]
    if reading.frame.unit not in allowed:
        mend = "Correct its header or --crs" + ("" if scans_declare_unit else ", or state the scans' unit with --unit")
        ratio = f"each of its units is {reading.frame.unit:.6g} of the scans'"
        cause = f"its unit is the {unit_name(reading.frame.unit)}" if scans_declare_unit else ratio
        raise refusal(control, f"it fits only if {cause}, which is not what is declared. {mend}")
    if reading.is_swapped and control.order == "named":
        raise refusal(control, "it fits only with easting and northing exchanged. Correct its header")
    for other, rival in top[1:]:
        if other.frame.unit not in allowed or (
            other.is_swapped and not reading.is_swapped and control.order != "unknown"
        ):
            continue
        if other.is_swapped != reading.is_swapped:
            cause = "with easting first and with northing first. Add a header such as Name,Easting,Northing,Height"
        elif not rival.pairs.keys() & best.pairs.keys():
            continue
        else:
            between = rival.motion @ np.linalg.inv(best.motion)
            cause = (
                f"in two ways, with {best.size} and {rival.size} points, which lie {angle_deg(between):.0f}° and "
                f"{lengths(between[:3, 3]):.1f} m apart. Name two of the targets with --picks, or add a target that "
                "breaks the pattern"
            )
        raise refusal(control, f"it fits the scans {cause}")
    return reading, best


def _why_nothing_fits(control: PointList, seen: GroupPoints, scans_declare_unit: bool) -> str:
    named = [point.name for point in seen.points if point.name in control.names]
    targets = sum(point.name is None for point in seen.points)
    found = f"it has {len(control.names)} points; the scans show {targets} targets, and {len(named)} points by name"
    if min(len(control.names), targets + len(named)) < 3:
        unit = "" if scans_declare_unit or targets else ". If the scans are not in metres, give --unit"
        return (
            f"{found}. A frame needs three, or two named ones with --level. Name points after their scans, or pick "
            f"them with --picks{unit}"
        )
    by_name = f" If {listed(named)} are rough, give them a sigma." if named else ""
    return (
        f"{found}, but their distances do not agree beyond what chance gives, with easting or northing first, in "
        f"metres or feet. Is it this site's list?{by_name} If it is, name three of its points with --picks"
    )


def _why_it_fits_in_two_places(control: PointList, best: Matching, other: Matching, seen: GroupPoints) -> str:
    places = seen.places[list(other.pairs.values())]
    apart = lengths(move(places, best.motion) - move(places, other.motion)).max()
    first, second = (listed([control.names[number] for number in one.pairs]) for one in (best, other))
    return (
        f"{first} fit the scans in one place, and {second} in another, up to {apart:.2f} m away. Either the list mixes "
        "two frames, or a link between these parts is wrong. Align without control, find that link, and --forbid it"
    )


def refusal(control: PointList, cause: str) -> InputError:
    return InputError(f"{control.path}: the control gives no frame: {cause}")
