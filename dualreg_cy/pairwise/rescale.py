"""The stage that `scale` adds after load. It finds the source's scale, and the pair is then registered as any other."""

from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.options import PairOptions
from dualreg_cy.features.cloud_facts import FoundScale
from dualreg_cy.features.loaded import Loaded
from dualreg_cy.features.scan import is_terrain
from dualreg_cy.features.stages import choose_pair_scales, downsample

from .scale.by_matches import MatchScales
from .scale.hypothesis import ScaleHypothesis, ScaleSource, at_scale
from .score.odds import GUESSED_EXTRA_LEAD, MIN_LEAD
from .search import CONCLUSIVE_SCORE

FINE_FITS = 2  # the second samples the source at the scale that the first has corrected


def rescale(source: Loaded, target: Loaded, settings: PairOptions, initial: Floats | None, threads: int) -> Loaded:
    """Returns the source with the best scale in its frame, and with the pose and any doubt that the search leaves."""
    unit = choose_pair_scales(source.facts, target.facts, None).unit
    source, target = (replace(cloud, facts=cloud.facts.assuming(unit)) for cloud in (source, target))
    scales = _source_of_scales(source, target, settings, initial, threads)
    if not (ranked := sorted(scales.hypotheses(), key=lambda one: -one.score)):
        return at_scale(source, 1.0, FoundScale(None, "no scale was found at which the clouds fit"))
    best, *others = ranked
    for _ in range(FINE_FITS):
        best = scales.refined(best)
    return at_scale(source, best.scale, FoundScale(best.transform, _doubt_about(best, others)))


def _source_of_scales(
    source: Loaded, target: Loaded, settings: PairOptions, initial: Floats | None, threads: int
) -> ScaleSource:
    """Chooses the reliefs to propose scales if the pair is terrain, and else feature matches."""
    if source.facts.census.is_overhead or target.facts.census.is_overhead:
        from .scale.by_terrain import TerrainScales  # SciPy's filters are slow to import

        ours, theirs = (downsample(one, choose_pair_scales(one.facts, one.facts, None)) for one in (source, target))
        if is_terrain(ours.scan, theirs.scan):
            return TerrainScales(ours, theirs, settings, initial, threads)
    return MatchScales(source, target, settings, initial, threads)


def _doubt_about(best: ScaleHypothesis, others: list[ScaleHypothesis]) -> str | None:
    if best.score < CONCLUSIVE_SCORE:
        return "too little agrees to tell a scale; among so many scales, a fit this good can be chance"
    runner_up = max((one.score for one in others if one.differs_from(best)), default=-np.inf)
    if not best.is_held or best.score - runner_up < MIN_LEAD + GUESSED_EXTRA_LEAD:
        return "the clouds fit almost as well at another scale"
    return None
