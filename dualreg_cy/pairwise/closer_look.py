"""A small scan is found on a large cloud that had to be thinned. Near that place, all its points are then used."""

from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.features.loaded import Loaded, part_of
from dualreg_cy.features.scales import FIRST_TRY_CELLS, SharedScales, pair_scales
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged, downsample, features, normals

MIN_SIZE_RATIO = 4  # in width; a cloud of like size would only be thinned in the same way again
MAX_KEPT_SHARE = 0.5  # of the large cloud's points
REACH_RADII = 1.5  # of the small scan
RADIUS_SHARE = 0.95  # of its points


def closer_pair(
    staged: tuple[Staged[Scan], Staged[Scan]], loaded: tuple[Loaded, Loaded], pose: Floats, threads: int
) -> tuple[Staged[Scan], Staged[Scan]] | None:
    """The two in the same working frames, at the small one's own scale. None if that would show nothing more."""
    sizes = [one.facts.working_census.voxel_for(FIRST_TRY_CELLS) for one in staged]
    small, large = np.argsort(sizes).tolist()
    facts = staged[large].facts
    if sizes[large] < MIN_SIZE_RATIO * sizes[small] or len(staged[large].scan.finest) > MAX_KEPT_SHARE * facts.count:
        return None
    points = move(staged[small].scan.points, np.linalg.inv(pose) if small else pose)
    middle = np.median(points, axis=0)
    reach = REACH_RADII * np.quantile(lengths(points - middle), RADIUS_SHARE)
    clouds = [replace(cloud, facts=one.facts) for cloud, one in zip(loaded, staged, strict=True)]
    if not (
        part := part_of(clouds[large], move(middle + np.outer([-1, 1], [reach] * 3), facts.frame.file_from_working))
    ):
        return None
    clouds[large] = part
    scales = pair_scales(clouds[0].facts.working_census, clouds[1].facts.working_census, None)
    thinned = [downsample(one, SharedScales(scales, one.facts.frame.unit)) for one in clouds]
    source, target = (features(normals(one, threads), True, threads) for one in thinned)
    return source, target
