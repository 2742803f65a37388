"""The stage that `scale` adds after load: it finds the source's scale. The pair is then registered as any other."""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.geometry import Floats, evenly, nearest_rigid, scale_of
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.features.cloud_facts import FoundScale
from dualreg_cy.features.loaded import Loaded
from dualreg_cy.features.scales import FIRST_TRY_CELLS
from dualreg_cy.features.scan import Scan, is_terrain
from dualreg_cy.features.stages import Staged, choose_pair_scales, downsample, features, normals

from .attempts import ATTEMPTS
from .expectation import hints_for, limit_for
from .odds import GUESSED_EXTRA_LEAD, MIN_LEAD
from .pair import conclude
from .search import CONCLUSIVE_SCORE, search
from .stretch import fit_with_scale
from .verdict import MAX_SHIFT_SIGMA_CELLS

TRIAL_POINTS = 150_000
SCALE_STEP = 1.2  # descriptors still match half a step apart
STEPS_EACH_WAY = 7  # from the scale at which both clouds have the same surface
FURTHER_SWEEPS = (1 / 2, 1 / 4, 3 / 4)  # of a step, while nothing convinces: far-apart matches need a closer scale
JUDGED_SCALES = 5
SAME_SCALE = 0.03
FINE_FITS = 2
MIN_SCALE_HOLD = 0.01  # of the overlap must resist a change of scale. A corner or a cone fits itself at any


@dataclass(frozen=True)
class Candidate:
    transform: Floats  # between the files' coordinates
    scale: float
    score: float
    is_held: bool


def rescale(source: Loaded, target: Loaded, settings: PairSettings, initial: Floats | None, threads: int) -> Loaded:
    """The source, with the scale in its frame."""
    unit = choose_pair_scales(source.facts, target.facts, None).unit
    source, target = (replace(cloud, facts=cloud.facts.assuming(unit)) for cloud in (source, target))
    is_overhead = source.facts.census.is_overhead or target.facts.census.is_overhead
    found = (_on_terrain if is_overhead else _by_matches)(source, target, settings, initial, threads)
    if not found:
        return _at(source, 1.0, FoundScale(None, "no scale was found at which the clouds fit"))
    best, doubt = found[0], None
    rivals = [one.score for one in found if abs(np.log(one.scale / best.scale)) > SAME_SCALE]
    if best.score < CONCLUSIVE_SCORE:
        doubt = "too little agrees to tell a scale; among so many scales, a fit this good can be chance"
    elif not best.is_held or best.score - max(rivals, default=-np.inf) < MIN_LEAD + GUESSED_EXTRA_LEAD:
        doubt = "the clouds fit almost as well at another scale"
    return _at(source, best.scale, FoundScale(best.transform, doubt))


def _at(source: Loaded, scale: float, found: FoundScale | None = None) -> Loaded:
    frame = replace(source.facts.frame, scale=scale)
    return replace(source, facts=replace(source.facts, frame=frame, found_scale=found))


def _on_terrain(
    source: Loaded, target: Loaded, settings: PairSettings, initial: Floats | None, threads: int
) -> list[Candidate]:
    from .terrain.scale_search import scaled_grounds  # SciPy's filters are slow to import

    ours, theirs = (downsample(one, choose_pair_scales(one.facts, one.facts, None)) for one in (source, target))
    if not is_terrain(ours.scan, theirs.scan):
        return _by_matches(source, target, settings, initial, threads)
    limit, hints = limit_for(ours, theirs, settings, initial), hints_for(ours, theirs, initial)
    return [
        Candidate(
            theirs.facts.frame.file_from_working @ ground.pose @ ours.facts.frame.working_from_file,
            scale_of(ground.pose),
            support,
            ground.overlay.precision().growth_sigma * ground.overlay.radius < MAX_SHIFT_SIGMA_CELLS,
        )
        for ground, support in scaled_grounds(ours.scan, theirs.scan, hints, settings.level, limit, threads)
    ]


def _by_matches(
    source: Loaded, target: Loaded, settings: PairSettings, initial: Floats | None, threads: int
) -> list[Candidate]:
    sizes = [cloud.facts.working_census.voxel_for(FIRST_TRY_CELLS) for cloud in (source, target)]
    steps = sorted(range(-STEPS_EACH_WAY, STEPS_EACH_WAY + 1), key=abs)
    few = _thinned(source), _thinned(target)
    given = [] if initial is None else [scale_of(initial) * source.facts.frame.unit**-1 * target.facts.frame.unit]
    sweep, found = sizes[1] / sizes[0] * SCALE_STEP ** np.array(steps), list[Candidate]()
    for scales in ([*given, 1.0, *sweep], *(sweep * SCALE_STEP**part for part in FURTHER_SWEEPS)):
        rough = filter(None, (_tried(*few, float(scale), initial, initial, settings, threads) for scale in scales))
        distinct: list[Candidate] = []
        for one in sorted(rough, key=lambda one: -one.score):
            if all(abs(np.log(one.scale / other.scale)) > SAME_SCALE for other in distinct):
                distinct.append(one)
        again = (_tried(*few, one.scale, one.transform, initial, settings, threads) for one in distinct[:JUDGED_SCALES])
        found = sorted([*found, *filter(None, again)], key=lambda one: -one.score)
        if found and found[0].score >= CONCLUSIVE_SCORE:
            break
    for _ in range(FINE_FITS if found else 0):
        found[0] = _finely(source, target, found[0], settings, threads)
    return found


def _thinned(cloud: Loaded) -> Loaded:
    chosen = evenly(len(cloud.points), TRIAL_POINTS)
    return replace(cloud, points=cloud.points[chosen], weights=None if cloud.weights is None else cloud.weights[chosen])


def _staged(source: Loaded, target: Loaded, scale: float, threads: int) -> list[Staged[Scan]]:
    source = _at(source, scale)
    shared = choose_pair_scales(source.facts, target.facts, None)
    return [features(normals(downsample(one, shared), threads), True, threads) for one in (source, target)]


def _tried(
    source: Loaded,
    target: Loaded,
    scale: float,
    hint: Floats | None,
    initial: Floats | None,
    settings: PairSettings,
    threads: int,
) -> Candidate | None:
    """The best pose near a scale, with the scale fitted. The score is the one at the scale that was given."""
    ours, theirs = _staged(source, target, scale, threads)
    hints, limit = (
        np.array(list(map(nearest_rigid, hints_for(ours, theirs, hint)))),
        limit_for(ours, theirs, settings, initial),
    )
    ranking = search(ours.scan, theirs.scan, hints, settings.level, settings.seed, threads, ATTEMPTS[:2], None, limit)
    if not ranking:
        return None
    start = ranking.best.finalist.aligned.pose
    pose, hold = fit_with_scale(ours.scan.judging, theirs.scan.judging, start, settings.level, threads)
    if not 1 / SCALE_STEP**2 < scale_of(pose) < SCALE_STEP**2:
        return None
    transform = theirs.facts.frame.file_from_working @ pose @ ours.facts.frame.working_from_file
    return Candidate(transform, scale * scale_of(pose), ranking.best.odds.score, hold > MIN_SCALE_HOLD)


def _finely(source: Loaded, target: Loaded, best: Candidate, settings: PairSettings, threads: int) -> Candidate:
    """With the scale that the gaps between smooth patches call for."""
    ours, theirs = _staged(source, target, best.scale, threads)
    hints = nearest_rigid(hints_for(ours, theirs, best.transform)[0])[None]
    voxel = ours.scan.scales.voxel
    ranking = search(ours.scan, theirs.scan, hints, settings.level, settings.seed, threads, ATTEMPTS[:1], voxel, None)
    growth = conclude(ours.scan, theirs.scan, ranking, settings.level, threads).stretch.growth
    return replace(best, scale=best.scale * (1 + growth)) if abs(growth) < SAME_SCALE else best
