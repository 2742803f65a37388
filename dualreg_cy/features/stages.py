"""The stages between load and register. Each takes the value that the stage before it made, and returns a new one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from dualreg_cy._kernels.voxels import voxel_means
from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, move

from .cloud_facts import CloudFacts
from .downsample import solid_flags, within_reach
from .loaded import Loaded
from .scales import SharedScales, pair_scales, survey_scales
from .scan import OrientedScan, Scan, ThinnedScan, with_features, with_normals

MIN_VOXEL_SHARE = 1e-6  # of a cloud's half-width: float32 resolves little more
MAX_FINE_POINTS = 200_000  # 6 MB a scan with their index; a denser cloud gets a coarser fine level
STRAY_CELL_SPACINGS = 4  # a cell this wide holds a dozen points of a surface, however sparse
MAX_SIZE_RATIO = 30  # between the typical scans of one survey

AnyScan = TypeVar("AnyScan", bound=ThinnedScan, covariant=True)


@dataclass(frozen=True)
class Staged(Generic[AnyScan]):
    """A scan in its working frame, with the facts that lead back to its file."""

    facts: CloudFacts
    scan: AnyScan

    def __str__(self) -> str:
        if isinstance(self.scan, Scan):
            return f"descriptors at a voxel of {self.scan.scales.feature_voxel:.3g}"
        if isinstance(self.scan, OrientedScan):
            view, found = self.scan.view, "estimated"
            if view and view.is_evident:
                stated = "taken to be the file's origin" if self.scan.sensor is None else "known"
                found = "recovered from the points" if view.is_recovered else stated
            return f"the scanner's position is {found}"
        count, scales = len(self.scan.points), self.scan.scales
        return f"{count:,} points on a grid of {scales.base:.3g}, for a voxel of {scales.feature_voxel:.3g}"


def choose_pair_scales(source: CloudFacts, target: CloudFacts, voxel_size: float | None) -> SharedScales:
    """Chooses the voxel sizes and the unit of a pair. A file that declares no unit is taken to share the other's."""
    unit = (target if target.frame.unit_is_declared else source).frame.unit
    censuses = source.assuming(unit).working_census, target.assuming(unit).working_census
    return SharedScales(pair_scales(*censuses, voxel_size), unit)


def choose_survey_scales(scans: Sequence[CloudFacts], voxel_size: float | None) -> SharedScales:
    """Chooses the voxel sizes and the unit of a survey.

    Files that declare no unit are taken to share the commonest declared one, unless their size says metres.
    """
    declared = Counter(sorted(scan.frame.unit for scan in scans if scan.frame.unit_is_declared))
    unit = declared.most_common(1)[0][0] if declared else 1.0
    known = [scan.working_census.half_width for scan in scans if scan.frame.unit_is_declared]
    silent = [scan.census.half_width for scan in scans if not scan.frame.unit_is_declared]
    if known and silent and unit < 1 / MAX_SIZE_RATIO and MAX_SIZE_RATIO * unit * np.median(silent) < np.median(known):
        unit = 1.0
    return SharedScales(survey_scales([scan.assuming(unit).working_census for scan in scans], voxel_size), unit)


def downsample(loaded: Loaded, shared: SharedScales) -> Staged[ThinnedScan]:
    """Centres a cloud in float64, thins it to the finest shared voxel, and drops strays."""
    facts = loaded.facts.assuming(shared.unit)
    frame, census = facts.frame, facts.working_census
    if shared.scales.voxel < MIN_VOXEL_SHARE * census.half_width:
        raise InputError(f"{facts.name}: a voxel of {shared.scales.feature_voxel:g} is far too small for this cloud")
    centre = frame.centre * [1, 1, frame.height_ratio]
    voxel, fine, firm, stretch = shared.scales.fine, None, None, frame.unit * frame.scale
    means, weights = voxel_means(loaded.points, loaded.weights, centre, voxel / stretch)
    means *= stretch
    if loaded.firm_points is not None:
        firm_means, firm_weights = voxel_means(loaded.firm_points, None, centre, shared.scales.base / 2 / stretch)
        firm = within_reach(firm_means * stretch, firm_weights, census.half_width)[0]
    while voxel < shared.scales.base:
        if fine is None and len(means) <= MAX_FINE_POINTS:
            fine = within_reach(means, weights, census.half_width)[0]
        voxel = 2 * voxel if fine is None else shared.scales.base
        means, weights = voxel_means(means, weights, np.zeros(3), voxel)
    cell = max(shared.scales.voxel, STRAY_CELL_SPACINGS * census.spacing)
    is_solid = solid_flags(means, weights, cell)
    points, counts = within_reach(means.compress(is_solid, axis=0), weights[is_solid], census.half_width)

    def working(position: Floats) -> Floats:
        return move(position, frame.working_from_file)

    sensor = None if facts.sensor is None else working(facts.sensor)
    is_overhead = census.is_overhead and sensor is None
    origin = working(np.zeros(3))
    return Staged(facts, ThinnedScan(points, counts, shared.scales, origin, sensor, fine, is_overhead, firm))


def normals(thinned: Staged[ThinnedScan], threads: int) -> Staged[OrientedScan]:
    """Finds where the scanner stood, and fits normals that face it."""
    return Staged(thinned.facts, with_normals(thinned.scan, threads))


def features(with_view: Staged[OrientedScan], oriented: bool, threads: int) -> Staged[Scan]:
    """Computes FPFH descriptors. Unless `oriented`, they ignore the normals' signs."""
    return Staged(with_view.facts, with_features(with_view.scan, threads, oriented))


def as_cloud(value: Loaded | Staged[ThinnedScan]) -> Cloud:
    """Returns the points that a stage holds, back in their file's coordinates."""
    facts, frame = value.facts, value.facts.frame
    if isinstance(value, Loaded):
        points = move(value.points, np.diag([1, 1, 1 / frame.height_ratio, 1]))
    else:
        points = move(value.scan.points, frame.file_from_working)
    units = (frame.unit, frame.unit * frame.height_ratio) if frame.unit_is_declared else None
    crs = facts.georeference and facts.georeference.crs
    return Cloud(points, crs=crs, sensor=facts.sensor, metres_per_unit=units, name=Path(facts.name).name)
