"""The stages between load and register. The library, the commands and the Prefect tasks all call these."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.voxels import voxel_means
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.features.downsample import within_reach, without_strays
from dualreg_cy.features.scales import ATTEMPTS, Scales, pair_scales
from dualreg_cy.features.scan import Scan

from .load import CloudFacts, Loaded

MIN_VOXEL_SHARE = 1e-6  # of a cloud's half-width: float32 resolves little more
MAX_FINE_POINTS = 200_000  # 6 MB a scan with their index; a denser cloud gets a coarser fine level
STRAY_CELL_SPACINGS = 4  # a cell this wide holds a dozen points of a surface, however sparse


@dataclass(frozen=True)
class SharedScales:
    """What all clouds of a pair or a survey share."""

    scales: Scales
    unit: float  # metres per file unit, assumed for a file that declares none


@dataclass(frozen=True)
class Prepared:
    summary: CloudFacts
    scan: Scan


def plan_pair(source: CloudFacts, target: CloudFacts, voxel_size: float | None) -> SharedScales:
    """A file that declares no unit is taken to share the other's."""
    unit = (target if target.frame.unit_is_declared else source).frame.unit
    return SharedScales(
        pair_scales(source.assuming(unit).working_census, target.assuming(unit).working_census, voxel_size), unit
    )


def downsample(loaded: Loaded, plan: SharedScales, threads: int) -> Prepared:
    """Centres a cloud in float64, thins it to the plan's finest voxel, and drops strays."""
    summary = loaded.summary.assuming(plan.unit)
    frame, census = summary.frame, summary.working_census
    if plan.scales.voxel < MIN_VOXEL_SHARE * census.half_width:
        raise InputError(f"{summary.name}: a voxel of {plan.scales.feature_voxel:g} is far too small for this cloud")
    centre = frame.centre * [1, 1, frame.height_ratio]
    voxel, fine = plan.scales.fine, None
    means, weights = voxel_means(loaded.points, loaded.weights, centre, voxel / frame.unit, threads)
    means *= frame.unit
    while voxel < plan.scales.base:
        if fine is None and len(means) <= MAX_FINE_POINTS:
            fine = within_reach(means, census.half_width)
        voxel = 2 * voxel if fine is None else plan.scales.base
        means, weights = voxel_means(means, weights, np.zeros(3), voxel, threads)
    cell = max(plan.scales.voxel, STRAY_CELL_SPACINGS * census.spacing)
    points = within_reach(without_strays(means, weights, cell), census.half_width)

    def working(position: Floats) -> Floats:
        return move(position, frame.working_from_file)

    sensor = None if summary.sensor is None else working(summary.sensor)
    return Prepared(summary, Scan(points, plan.scales, working(np.zeros(3)), sensor, fine))


def normals(prepared: Prepared, threads: int) -> Prepared:
    """Finds the viewpoint, and oriented normals at the levels that every pair needs."""
    scales = prepared.scan.scales
    for voxel in (scales.voxel, scales.judging):
        prepared.scan.surface(voxel, threads)
    return prepared


def features(prepared: Prepared, threads: int) -> Prepared:
    """Computes the first try's descriptors. Those of later tries are computed if a pair needs them."""
    scan = prepared.scan
    if view := scan.view(threads):
        scan.descriptors(scan.scales.voxel, ATTEMPTS[0].use_orientation and view.is_evident, threads)
    return prepared
