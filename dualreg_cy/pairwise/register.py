"""The register stage: takes two prepared scans, and returns a judged transform between their files' coordinates."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, is_rigid, nearest_rigid
from dualreg_cy.core.options import PairOptions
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
    settings: PairOptions,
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
    solver, pair = _Solver(settings, initial, threads, matches, search), (source, target)
    solver.check(source, target)
    result = solver.solve(source, target)
    if result.verdict != "good" and (in_metres := solver.retry_in_metres(pair)):
        pair, result = in_metres
    may_look_closer = result.verdict != "failed" and settings.voxel_size is None
    if may_look_closer and result.fit and (closer := closer_pair(pair, loaded, result.fit.pose, threads)):
        result = combined(result, solver.solve(*closer, found=result.fit.pose))
    result = result.doubted(*_doubts_about_files(pair))
    logging.getLogger(__name__).info("%r onto %r: %s", source.facts.name, target.facts.name, result)
    return registration_of(*pair, settings, initial, result)


@dataclass(frozen=True)
class _Solver:
    """The caller's arguments, with which the pair may be solved several times."""

    settings: PairOptions
    initial: Floats | None
    threads: int
    matches: Matches | None
    search: bool

    def check(self, source: Staged[Scan], target: Staged[Scan]) -> None:
        """Refuses arguments that cannot work together, and an `initial` that is not rigid where it must be."""
        if source.scan.scales != target.scan.scales:
            raise InputError(f"{source.facts.name} and {target.facts.name} were downsampled to different scales")
        if not isinstance(self.matches, Matches | None):
            raise InputError(f"matches: expected Matches, got {type(self.matches).__name__}")
        if not self.search and (self.matches is not None or self.settings.scale):
            name = "scale" if self.settings.scale else "matches"
            raise InputError(f"{name}: it needs the search, which search=False skips")
        if self.initial is None or self.settings.scale or _may_be_in_metres(source) or _may_be_in_metres(target):
            return
        if not (is_rigid(self.initial) or is_rigid(prior_poses(source, target, self.initial)[0])):
            raise InputError("initial: the matrix is not a rigid motion; it scales, shears or mirrors")

    def solve(self, source: Staged[Scan], target: Staged[Scan], found: Floats | None = None) -> PairResult:
        """Gathers the priors and solves the pair. A pose that was `found` before takes the place of all priors."""
        limit = move_limit(source, target, self.settings, self.initial)
        options = SearchOptions(self.settings.level, self.settings.seed, self.threads, limit)
        priors = prior_poses(source, target, self.initial)
        if (scaled := source.facts.found_scale) and scaled.transform is not None:
            priors = np.concatenate([prior_poses(source, target, scaled.transform)[:1], priors])
        priors = np.array([nearest_rigid(pose) for pose in (priors if found is None else [found])])
        if not self.search:
            return solve_from_start(source.scan, target.scan, priors[0], options)
        if self.matches is not None and found is None and source.scan.can_be_scored and target.scan.can_be_scored:
            priors = np.concatenate([priors, poses_from_user_matches(source, target, self.matches, options)])
        return solve_by_search(source.scan, target.scan, priors, options)

    def retry_in_metres(self, pair: Pair) -> tuple[Pair, PairResult] | None:
        """Solves again with a scan that declares no unit taken to be in metres. Returns None unless that is good."""
        if self.settings.scale or not any(map(_may_be_in_metres, pair)):
            return None
        source, target = (_in_metres(cloud, self.threads) if _may_be_in_metres(cloud) else cloud for cloud in pair)
        result = self.solve(source, target)
        return ((source, target), result) if result.verdict == "good" else None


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
