"""Scale hypotheses from feature matches: the pair is searched briefly at each of a sweep of scales."""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.geometry import Floats, evenly, nearest_rigid, scale_of
from dualreg_cy.core.options import PairOptions
from dualreg_cy.features.loaded import Loaded
from dualreg_cy.features.scales import FIRST_TRY_CELLS
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged, choose_pair_scales, downsample, features, normals
from dualreg_cy.pairwise.options import ATTEMPTS, SearchOptions
from dualreg_cy.pairwise.priors import move_limit, prior_poses
from dualreg_cy.pairwise.refine.scale import icp_with_scale
from dualreg_cy.pairwise.result import conclude
from dualreg_cy.pairwise.search import CONCLUSIVE_SCORE, search

from .hypothesis import SAME_SCALE, ScaleHypothesis, at_scale

TRIAL_POINTS = 150_000
SCALE_STEP = 1.2  # descriptors still match half a step apart
STEPS_EACH_WAY = 7  # from the scale at which both clouds have the same surface
FURTHER_SWEEPS = (1 / 2, 1 / 4, 3 / 4)  # of a step, while nothing convinces: far-apart matches need a closer scale
RESCORED_SCALES = 5
MIN_SCALE_HOLD = 0.01  # of the overlap must resist a change of scale


@dataclass(frozen=True)
class MatchScales:
    source: Loaded
    target: Loaded
    settings: PairOptions
    initial: Floats | None
    threads: int

    def hypotheses(self) -> list[ScaleHypothesis]:
        """Sweeps the scales on thinned clouds, and scores the best few again at the scales that ICP gave them."""
        source, target, initial = self.source.facts, self.target.facts, self.initial
        sizes = [facts.working_census.voxel_for(FIRST_TRY_CELLS) for facts in (source, target)]
        sweep = (
            sizes[1] / sizes[0] * SCALE_STEP ** np.array(sorted(range(-STEPS_EACH_WAY, STEPS_EACH_WAY + 1), key=abs))
        )
        given = [] if initial is None else [scale_of(initial) * source.frame.unit**-1 * target.frame.unit]
        trial, found = (
            replace(self, source=_thinned(self.source), target=_thinned(self.target)),
            list[ScaleHypothesis](),
        )
        for scales in ([*given, 1.0, *sweep], *(sweep * SCALE_STEP**part for part in FURTHER_SWEEPS)):
            rough = filter(None, (trial._best_near(float(scale), initial) for scale in scales))
            distinct: list[ScaleHypothesis] = []
            for one in sorted(rough, key=lambda one: -one.score):
                if all(map(one.differs_from, distinct)):
                    distinct.append(one)
            found += filter(None, (trial._best_near(one.scale, one.transform) for one in distinct[:RESCORED_SCALES]))
            if any(one.score >= CONCLUSIVE_SCORE for one in found):
                break
        return found

    def refined(self, hypothesis: ScaleHypothesis) -> ScaleHypothesis:
        """Corrects the scale by what the gaps between smooth patches call for after a rigid fit."""
        ours, theirs = self._prepared_at(hypothesis.scale)
        prior = nearest_rigid(prior_poses(ours, theirs, hypothesis.transform)[0])
        options = replace(self._options, attempts=ATTEMPTS[:1], max_drift=ours.scan.scales.voxel)
        ranking = search(ours.scan, theirs.scan, prior[None], options)
        growth = conclude(ours.scan, theirs.scan, ranking, options).scale_misfit.growth
        return replace(hypothesis, scale=hypothesis.scale * (1 + growth)) if abs(growth) < SAME_SCALE else hypothesis

    @property
    def _options(self) -> SearchOptions:
        return SearchOptions(self.settings.level, self.settings.seed, self.threads, attempts=ATTEMPTS[:2])

    def _prepared_at(self, scale: float) -> list[Staged[Scan]]:
        clouds = at_scale(self.source, scale), self.target
        shared = choose_pair_scales(clouds[0].facts, clouds[1].facts, None)
        return [features(normals(downsample(one, shared), self.threads), True, self.threads) for one in clouds]

    def _best_near(self, scale: float, prior: Floats | None) -> ScaleHypothesis | None:
        """Finds and scores the best pose at one scale, and then lets ICP adjust that scale."""
        ours, theirs = self._prepared_at(scale)
        priors = np.array([nearest_rigid(pose) for pose in prior_poses(ours, theirs, prior)])
        options = replace(self._options, limit=move_limit(ours, theirs, self.settings, self.initial))
        if not (ranking := search(ours.scan, theirs.scan, priors, options)):
            return None
        surfaces = ours.scan.scoring, theirs.scan.scoring
        pose, hold = icp_with_scale(*surfaces, ranking.best.pose, options.level, self.threads)
        if not 1 / SCALE_STEP**2 < scale_of(pose) < SCALE_STEP**2:
            return None
        transform = theirs.facts.frame.file_from_working @ pose @ ours.facts.frame.working_from_file
        return ScaleHypothesis(transform, pose, scale * scale_of(pose), ranking.best.odds.score, hold > MIN_SCALE_HOLD)


def _thinned(cloud: Loaded) -> Loaded:
    chosen = evenly(len(cloud.points), TRIAL_POINTS)
    return replace(cloud, points=cloud.points[chosen], weights=None if cloud.weights is None else cloud.weights[chosen])
