"""The frame that a survey is delivered in, and the scans that pin it down."""

from collections.abc import Sequence

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.units import FOOT_SPREAD
from dualreg_cy.io.crs.comparison import height_system, heights_differ
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.results.survey import Datum, ScanFile, ScanOverview
from dualreg_cy.survey.solve import Solution

from .scan_files import pick

MAP_COORDINATE = 10_000  # a scan this far from its origin has been placed on a map, CRS or not


def pinned_scans(scans: Sequence[ScanFile], reference: PathArg | None, fixed: Sequence[PathArg]) -> list[ScanFile]:
    """The scans that stay where their files have them, the reference first. A fixed file means all of its scans.

    The reference is one scan: the others in its file may never have been registered.
    """
    first = [] if reference is None else pick(scans, reference, "reference")[:1]
    return list(dict.fromkeys(first + [scan for path in fixed for scan in pick(scans, path, "fixed scan")]))


def require_readable(scans: Sequence[ScanFile], pinned: Sequence[ScanFile], failures: dict[str, str]) -> None:
    for scan in pinned:
        if scan.name in failures:
            raise InputError(f"{failures[scan.name]} (this scan gives the survey its frame)")
    if len(failures) == len(scans):
        raise InputError(f"no scan can be used: {failures[scans[0].name]}")


def datum_of(pinned: Sequence[ScanFile], overviews: dict[str, ScanOverview]) -> Datum | None:
    if not pinned:
        return None
    first = overviews[pinned[0].name].facts
    georeference, held = first.georeference or Georeference(), {}
    first_heights: tuple[str, Georeference] | None = None
    for scan in pinned:
        own = overviews[scan.name].facts
        crs = own.georeference and own.georeference.crs
        if crs and georeference.crs and not crs.to_2d().equals(georeference.crs.to_2d(), ignore_axis_order=True):
            raise InputError(f"{scan.path}: it cannot be held fixed: its CRS is not that of {pinned[0].name}")
        if own.georeference and height_system(own.georeference):
            name, heights = first_heights = first_heights or (scan.name, own.georeference)
            if heights_differ(heights, own.georeference):
                raise InputError(
                    f"{scan.path}: it cannot be held fixed: its heights are in {height_system(own.georeference)}, and "
                    f"those of {name} in {height_system(heights)}. Convert one of them, or hold only one"
                )
        ratios = own.frame.axis_scales / first.frame.axis_scales
        # Both feet are written "ft", and converting between them would move a scan on a state plane by metres.
        held[scan.name] = np.diag([*np.where(np.abs(ratios - 1) < FOOT_SPREAD, 1, ratios), 1])
    return Datum(first.frame, georeference, held, pinned[0].name)


def natural_reference(solution: Solution, overviews: list[ScanOverview]) -> int:
    """In the largest group: a georeferenced scan if there is one, and of those the best connected."""
    groups = solution.network.groups
    sizes = np.bincount(groups)[groups]
    degrees = np.bincount(
        [end for link in solution.network.used for end in (link.source, link.target)], minlength=len(groups)
    )

    def merit(number: int) -> tuple[int, bool, bool, int]:
        facts = overviews[number].facts
        mapped = facts.georeference is not None and facts.georeference.is_mapped
        return sizes[number], mapped, np.abs(facts.frame.centre).max() > MAP_COORDINATE, degrees[number]

    return max(range(len(overviews)), key=merit)
