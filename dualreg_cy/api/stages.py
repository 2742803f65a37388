"""The six stages, one at a time: load → downsample → normals → features → register → export.

Each takes what an earlier one returned, and does the work of any that was skipped.

Example:
    source, target = stages.load("source.laz"), stages.load("target.laz")
    source, target = stages.downsample(source, target), stages.downsample(target, source)
    source, target = (stages.features(stages.normals(scan)) for scan in (source, target))
    stages.export(stages.register(source, target), "registered.laz")
"""

from typing import Any

from dualreg_cy.core.errors import warn_user
from dualreg_cy.core.options import LoadOptions, PoseOptions, RegisterOptions
from dualreg_cy.core.validation import checked_options
from dualreg_cy.steps.pair import StagedScan, require_staged

from .keywords import taking
from .register import register, to_load
from .registration import Registration

__all__ = ["downsample", "export", "features", "load", "normals", "register"]

export = Registration.export


@taking(LoadOptions, "cloud")
def load(cloud: Any, *, options: LoadOptions) -> StagedScan:
    """Reads a scan. A file of over two million points is thinned as it is read; `export` still writes all of them.

    Args:
        cloud: A path, a `Cloud`, an (N, 3) array, or a cloud of laspy or Open3D.

    Returns:
        The scan. After any stage, its `cloud` holds that stage's points, in the file's coordinates.
    """
    scan = to_load(cloud, "cloud", RegisterOptions(**vars(options)))
    warn_user(scan.facts.warnings)
    return scan


def downsample(scan: StagedScan, partner: StagedScan | None = None, voxel_size: float | None = None) -> StagedScan:
    """Thins a scan. The two of a pair need the same scale, so give the loaded `partner` or one `voxel_size` to both."""
    require_staged("downsample", scan=scan, partner=scan if partner is None else partner)
    return scan.downsampled(partner, checked_options(PoseOptions, {"voxel_size": voxel_size}).voxel_size)


def normals(scan: StagedScan) -> StagedScan:
    """Finds where the scanner stood, and fits normals that face it."""
    require_staged("normals", scan=scan)
    return scan.after("normals")


def features(scan: StagedScan) -> StagedScan:
    """Computes FPFH descriptors."""
    require_staged("features", scan=scan)
    return scan.after("features")
