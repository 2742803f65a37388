"""The frame that a survey is delivered in, and the scans that pin it down."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats, evenly, move, translation
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.units import FOOT_SPREAD, as_crs, units_of
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.io.crs.comparison import height_system, heights_differ
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.stated import stated_georeference

from .linking.graph import PoseGraph
from .mean_place import mean_correction
from .scans import PreparedScans

MAP_COORDINATE = 10_000  # a scan this far from its origin has been placed on a map, CRS or not
MAX_GEOREFERENCING_VOXELS = 3  # a tenth of a scan's width. A file that is farther from the others is misplaced
SAMPLE = 50


@dataclass(frozen=True)
class Datum:
    """The frame that a survey is delivered in, and the scans that are held in it."""

    frame: Frame
    georeference: Georeference
    held: dict[str, Floats]  # scan name → transform from its file into the frame
    reference: str  # the scan or the control list that gave it
    crs_is_stated: bool = False  # by the user, who may state another next time

    def is_metric(self, scans: PreparedScans) -> bool:
        """Tells whether working lengths are metres, which they are if any unit is known."""
        return self.frame.unit_is_declared or scans.declare_a_unit


def datum_of(pinned: Sequence[ScanSource], scans: PreparedScans) -> Datum | None:
    """Returns the frame of the first pinned scan, with all of them held where their files have them."""
    if not pinned:
        return None
    first = scans.overviews[scans.numbers[pinned[0].name]].facts
    georeference, held = first.georeference or Georeference(), {}
    first_heights: tuple[str, Georeference] | None = None
    for scan in pinned:
        own = scans.overviews[scans.numbers[scan.name]].facts
        crs = own.georeference and own.georeference.crs
        if crs and georeference.crs and not crs.to_2d().equals(georeference.crs.to_2d(), ignore_axis_order=True):
            raise InputError(f"{scan.label}: it cannot be held fixed: its CRS is not that of {pinned[0].name}")
        if own.georeference and height_system(own.georeference):
            name, heights = first_heights = first_heights or (scan.name, own.georeference)
            if heights_differ(heights, own.georeference):
                raise InputError(
                    f"{scan.label}: it cannot be held fixed: its heights are in {height_system(own.georeference)}, and "
                    f"those of {name} in {height_system(heights)}. Convert one of them, or hold only one"
                )
        ratios = own.frame.axis_scales / first.frame.axis_scales
        # Both feet are written "ft", and converting between them would move a scan on a state plane by metres.
        held[scan.name] = np.diag([*np.where(np.abs(ratios - 1) < FOOT_SPREAD, 1, ratios), 1])
    return Datum(first.frame, georeference, held, pinned[0].name)


def natural_reference(graph: PoseGraph, scans: PreparedScans) -> int:
    """Chooses a scan of the largest group: a georeferenced one if there is one, and of those the best connected."""
    sizes = np.bincount(graph.groups)[graph.groups]
    degrees = np.bincount([end for link in graph.used for end in (link.source, link.target)], minlength=len(sizes))

    def merit(number: int) -> tuple[int, bool, bool, int]:
        return sizes[number], *_georeferencing(scans.overviews[number].facts), degrees[number]

    return max(range(len(sizes)), key=merit)


def natural_datum(anchor: int, placed: list[int], poses: Floats, scans: PreparedScans) -> tuple[Datum, Floats]:
    """Returns the anchor's frame, and the poses in it. Scans that share its map keep their mean position there."""
    datum, own = datum_of([scans.usable[anchor]], scans), scans.overviews[anchor].facts
    assert datum
    poses = np.linalg.inv(poses[anchor]) @ poses
    others = [scan for scan in placed if scan != anchor and _share_a_map(own, scans.overviews[scan].facts)]
    if not others:
        return datum, poses
    corrections, samples = [], []
    for scan in (anchor, *others):
        overview = scans.overviews[scan]
        arrival = translation(move(overview.frame.centre, own.frame.working_from_file))
        corrections.append(np.eye(4) if scan == anchor else arrival @ np.linalg.inv(poses[scan]))
        samples.append(move(overview.view.probes[evenly(len(overview.view.probes), SAMPLE)], poses[scan]))
    mean = mean_correction(np.array(corrections), samples, MAX_GEOREFERENCING_VOXELS * scans.shared.scales.voxel)
    if np.array_equal(mean, np.eye(4)):
        return datum, poses
    held: dict[str, Floats] = {datum.reference: own.frame.file_from_working @ mean @ own.frame.working_from_file}
    return replace(datum, held=held), mean @ poses


def _georeferencing(facts: CloudFacts) -> tuple[bool, bool]:
    """Tells whether a scan declares a map's CRS, and whether its coordinates are as large as a map's."""
    is_mapped = facts.georeference is not None and facts.georeference.is_mapped
    return is_mapped, bool(np.abs(facts.frame.centre).max() > MAP_COORDINATE)


def _share_a_map(one: CloudFacts, other: CloudFacts) -> bool:
    systems = [facts.georeference and facts.georeference.crs for facts in (one, other)]
    is_alike = systems[0] == systems[1] and np.array_equal(one.frame.axis_scales, other.frame.axis_scales)
    return is_alike and any(_georeferencing(one)) and any(_georeferencing(other))


def with_stated_crs(datum: Datum, crs: str | None, scans: PreparedScans, stations: Floats) -> Datum:
    """Labels the frame with the user's system, which must be able to hold the `stations`. Nothing moves."""
    if crs is None:
        return datum
    own, units = datum.georeference, units_of(as_crs(crs))
    if not own.metres_per_unit:
        # The scans were worked on in one unit on all axes: that of the others, if any declares one.
        unit = scans.shared.unit if datum.is_metric(scans) or not units else units[0]
        own = replace(own, metres_per_unit=(unit, unit))
    stated = stated_georeference(own, datum.reference, crs, where=stations)
    return replace(datum, georeference=stated, crs_is_stated=not own.is_mapped)
