"""Once a small scan is found on a large cloud that had to be thinned, that place is registered again in full detail."""

from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.features.loaded import Loaded, part_of
from dualreg_cy.features.scales import FIRST_TRY_CELLS, SharedScales, pair_scales
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged, downsample, features, normals

from .result import PairResult

MIN_SIZE_RATIO = 4  # in width; a cloud of like size would only be thinned in the same way again
MAX_KEPT_SHARE = 0.5  # of the large cloud's points
REACH_RADII = 1.5  # of the small scan
RADIUS_SHARE = 0.95  # of its points


def closer_pair(
    staged: tuple[Staged[Scan], Staged[Scan]], loaded: tuple[Loaded, Loaded], pose: Floats, threads: int
) -> tuple[Staged[Scan], Staged[Scan]] | None:
    """Crops the larger cloud around the smaller, and prepares both again at a finer voxel, in the same frames.

    Returns None if that would show no more detail.
    """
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


def combined(first: PairResult, closer: PairResult) -> PairResult:
    """Takes the closer look's pose, and keeps the first search's doubts: only that saw the whole large cloud."""
    if first.margin is None or closer.verdict == "failed":
        return closer if closer.fit else first.doubted(*closer.reasons)
    closer = replace(closer, margin=min(first.margin, closer.margin or np.inf))
    is_sure = first.verdict == "good" or (first.odds and first.margin >= first.odds.needed_lead)
    return closer if is_sure else closer.doubted(*(reason for reason in first.reasons if reason not in closer.reasons))
