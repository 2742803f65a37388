"""The register stage: takes two prepared scans, and returns a judged transform between their files' coordinates."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, is_rigid, nearest_rigid
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.estimator.matches import Matches
from dualreg_cy.features.loaded import Loaded
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged, features, normals

from .closer_look import closer_pair, combined
from .hypotheses.matches import poses_from_user_matches
from .options import SearchOptions
from .priors import move_limit, prior_poses
from .registration import Registration, registration_of
from .result import PairResult
from .solve import solve_by_search, solve_from_start

Pair = tuple[Staged[Scan], Staged[Scan]]


def register(
    source: Staged[Scan],
    target: Staged[Scan],
    loaded: tuple[Loaded, Loaded],
    settings: PairSettings,
    initial: Floats | None,
    threads: int,
    *,
    matches: Matches | None = None,
    search: bool = True,
) -> Registration:
    """Finds the pose of `source` on `target`. `loaded` are the same two clouds before they were downsampled.

    `matches`, in the files' coordinates, propose further poses, which are scored like all others. With `search=False`,
    only fine alignment runs, from `initial` or else from where the files arrive.
    """
    _check(source, target, settings, initial, matches, search)
    solve = partial(_solve, settings=settings, initial=initial, threads=threads, matches=matches, search=search)
    pair, result = (source, target), solve((source, target))
    if result.verdict != "good" and not settings.scale:
        pair, result = _retried_in_metres(pair, result, solve, threads)
    may_look_closer = result.verdict != "failed" and settings.voxel_size is None
    if may_look_closer and result.fit and (closer := closer_pair(pair, loaded, result.fit.pose, threads)):
        result = combined(result, solve(closer, found=result.fit.pose))
    result = result.doubted(*_doubts_about_files(pair))
    logging.getLogger(__name__).info("%r onto %r: %s", source.facts.name, target.facts.name, result)
    return registration_of(*pair, settings, initial, result)


def _check(
    source: Staged[Scan],
    target: Staged[Scan],
    settings: PairSettings,
    initial: Floats | None,
    matches: Matches | None,
    search: bool,
) -> None:
    if source.scan.scales != target.scan.scales:
        raise InputError(f"{source.facts.name} and {target.facts.name} were downsampled to different scales")
    if not isinstance(matches, Matches | None):
        raise InputError(f"matches: expected Matches, got {type(matches).__name__}")
    if not search and (matches is not None or settings.scale):
        raise InputError(f"{'scale' if settings.scale else 'matches'}: it needs the search, which search=False skips")
    if initial is None or settings.scale or _may_be_in_metres(source) or _may_be_in_metres(target):
        return
    if not (is_rigid(initial) or is_rigid(prior_poses(source, target, initial)[0])):
        raise InputError("initial: the matrix is not a rigid motion; it scales, shears or mirrors")


def _solve(
    pair: Pair,
    *,
    settings: PairSettings,
    initial: Floats | None,
    threads: int,
    matches: Matches | None,
    search: bool,
    found: Floats | None = None,
) -> PairResult:
    """Gathers the priors and solves the pair once. A pose that was `found` before takes the place of all priors."""
    source, target = pair
    options = SearchOptions(settings.level, settings.seed, threads, move_limit(source, target, settings, initial))
    priors = prior_poses(source, target, initial)
    if (scaled := source.facts.found_scale) and scaled.transform is not None:
        priors = np.concatenate([prior_poses(source, target, scaled.transform)[:1], priors])
    priors = np.array([nearest_rigid(pose) for pose in (priors if found is None else [found])])
    if not search:
        return solve_from_start(source.scan, target.scan, priors[0], options)
    if matches is not None and found is None and source.scan.can_be_scored and target.scan.can_be_scored:
        priors = np.concatenate([priors, poses_from_user_matches(source, target, matches, settings.seed, threads)])
    return solve_by_search(source.scan, target.scan, priors, options)


def _retried_in_metres(
    pair: Pair, result: PairResult, solve: Callable[[Pair], PairResult], threads: int
) -> tuple[Pair, PairResult]:
    """Solves again with a scan that declares no unit taken to be in metres, and keeps that if it is good."""
    if not any(map(_may_be_in_metres, pair)):
        return pair, result
    source, target = (_in_metres(cloud, threads) if _may_be_in_metres(cloud) else cloud for cloud in pair)
    second = solve((source, target))
    return ((source, target), second) if second.verdict == "good" else (pair, result)


def _may_be_in_metres(cloud: Staged[Scan]) -> bool:
    # A scan with no CRS is often in metres though the map that it goes onto is in feet.
    return not cloud.facts.frame.unit_is_declared and cloud.facts.frame.unit != 1


def _in_metres(cloud: Staged[Scan], threads: int) -> Staged[Scan]:
    note = f"{cloud.facts.name}: it declares no unit, and fits the other scan only if it is in metres"
    facts = replace(cloud.facts.assuming(1.0), warnings=[*cloud.facts.warnings, note])
    return features(normals(Staged(facts, cloud.scan.scaled(1 / cloud.facts.frame.unit)), threads), True, threads)


def _doubts_about_files(pair: Pair) -> list[str]:
    """Returns the reasons for doubt that no pose can remove: a distorted map grid, or an unsure scale."""
    scaled = pair[0].facts.found_scale
    return list(filter(None, [*(cloud.facts.grid_objection for cloud in pair), scaled.doubt if scaled else None]))
