"""Finds, refines and judges the pose of a pair that stands alone, with no survey to confirm it."""

from dataclasses import replace

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scan import Scan

from .change import change_between
from .hypotheses.hypothesis import Ranking, ScoredHypothesis
from .limit import MoveLimit
from .options import SearchOptions
from .result import NO_POSE, PairResult, result_of
from .score.odds import MIN_LEAD
from .search import CONCLUSIVE_SCORE, refine_without_search, search
from .verdict import MIN_SCORE, objections

NOTHING_WITHIN = "nothing fits within --max-move"


def solve_by_search(source: Scan, target: Scan, priors: Floats, options: SearchOptions) -> PairResult:
    """Searches for the best pose and judges it. Under a move limit, it fails if the scans fit better beyond that."""
    ranking = search(source, target, priors, options)
    result = _judged(source, target, ranking, ranking.best, options) if ranking else NO_POSE
    is_clean = ranking and result.verdict == "good" and not ranking.best.odds.conflict.is_two_sided
    if not options.limit or is_clean:
        return _within(options.limit, result)
    # Without the true pose to beat it, the best wrong pose may pass for a fit. So search once more without the limit.
    free = search(source, target, priors, replace(options, limit=None))
    if free and not objections(free, free.best):
        move = options.limit.move_of(free.best.pose)
        if move > options.limit.farthest and (not ranking or free.best.odds.lead_over(ranking.best.odds) >= MIN_LEAD):
            return PairResult("failed", [f"{NOTHING_WITHIN}; the scans fit after a move of {move:.3g}"])
    fits = ranking and ranking.best.odds.support >= MIN_SCORE and result.verdict != "failed"
    return _within(options.limit, result) if fits else PairResult("failed", [NOTHING_WITHIN])


def solve_from_start(source: Scan, target: Scan, start: Floats, options: SearchOptions) -> PairResult:
    """Runs fine alignment alone. The pose is good only at a score that would have ended a search as well."""
    if not (found := refine_without_search(source, target, start, replace(options, limit=None))):
        return PairResult("failed", ["the scans share no surface near the starting pose"])
    result = _judged(source, target, *found, options)
    if result.verdict == "good" and found[1].odds.score < CONCLUSIVE_SCORE:
        result = result.doubted("too little agrees to trust the pose without a search for better ones")
    return _within(options.limit, result)


def _judged(
    source: Scan, target: Scan, ranking: Ranking, hypothesis: ScoredHypothesis, options: SearchOptions
) -> PairResult:
    """Aligns a hypothesis finely and gives its verdict, with what has changed and whether the scale is off."""
    result = result_of(source, target, ranking, hypothesis, options)
    if result.verdict == "failed" or not result.fit:
        return result
    result = replace(result, change=change_between(source, target, hypothesis, result.fit.pose, ranking.noise))
    if result.scale_misfit.is_clear:
        way = "larger" if result.scale_misfit.growth > 0 else "smaller"
        return result.doubted(f"the source fits clearly better when it is made {way}; --scale solves for its scale")
    return result


def _within(limit: MoveLimit | None, result: PairResult) -> PairResult:
    """Fails a result that fine alignment has carried beyond the move limit."""
    if limit and result.fit and not limit.allows(result.fit.pose):
        return PairResult("failed", [f"{NOTHING_WITHIN}; the scans fit just beyond it"])
    return result
