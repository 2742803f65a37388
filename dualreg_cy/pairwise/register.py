"""The register stage: two described scans in, a judged transform between their files' coordinates out."""

import logging
from dataclasses import replace

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, angle_deg, is_rigid, move, nearest_rigid
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.features.loaded import Loaded
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged, features, normals

from .closer_look import closer_pair
from .evidence import about
from .expectation import centre_of, hints_for, limit_for
from .pair import NOTHING_WITHIN, PairResult, register_scans
from .registration import Registration


def register(
    source: Staged[Scan],
    target: Staged[Scan],
    loaded: tuple[Loaded, Loaded],
    settings: PairSettings,
    initial: Floats | None,
    threads: int,
) -> Registration:
    """`loaded` are the two before they were thinned."""
    if source.scan.scales != target.scan.scales:
        raise InputError(f"{source.facts.name} and {target.facts.name} were downsampled to different scales")
    result = _solve(source, target, settings, initial, threads)
    if result.verdict != "good" and not settings.scale and any(_may_be_in_metres(cloud) for cloud in (source, target)):
        metric = [_in_metres(cloud, threads) if _may_be_in_metres(cloud) else cloud for cloud in (source, target)]
        if (second := _solve(metric[0], metric[1], settings, initial, threads)).verdict == "good":
            (source, target), result = metric, second
    may_refine = result.verdict != "failed" and settings.voxel_size is None
    if may_refine and result.fit and (closer := closer_pair((source, target), loaded, result.fit.pose, threads)):
        result = _refined(result, _solve(*closer, settings, initial, threads, result.fit.pose))
    doubts = [cloud.facts.grid_objection for cloud in (source, target)]
    doubts.append(found.doubt if (found := source.facts.found_scale) else None)
    result = result.doubted(*filter(None, doubts))
    logging.getLogger(__name__).info("%r onto %r: %s", source.facts.name, target.facts.name, result)
    return _described(source, target, settings, initial, result)


def _refined(first: PairResult, closer: PairResult) -> PairResult:
    """Only the first has seen the rivals in the rest of the large cloud."""
    if first.margin is None or closer.verdict == "failed":
        return closer if closer.fit else first.doubted(*closer.reasons)
    closer = replace(closer, margin=min(first.margin, closer.margin or np.inf))
    is_sure = first.verdict == "good" or (first.odds and first.margin >= first.odds.needed_lead)
    return closer if is_sure else closer.doubted(*(reason for reason in first.reasons if reason not in closer.reasons))


def _solve(
    source: Staged[Scan],
    target: Staged[Scan],
    settings: PairSettings,
    initial: Floats | None,
    threads: int,
    found_before: Floats | None = None,
) -> PairResult:
    hints, limit = hints_for(source, target, initial), limit_for(source, target, settings, initial)
    may_stretch = settings.scale or any(map(_may_be_in_metres, (source, target)))
    if initial is not None and not (may_stretch or is_rigid(hints[0]) or is_rigid(initial)):
        raise InputError("initial: the matrix is not a rigid motion; it scales, shears or mirrors")
    if (found := source.facts.found_scale) and found.transform is not None:
        hints = np.concatenate([hints_for(source, target, found.transform)[:1], hints])
    hints = np.array([nearest_rigid(hint) for hint in (hints if found_before is None else [found_before])])
    result = register_scans(source.scan, target.scan, hints, settings.level, settings.seed, threads, limit)
    if limit and result.fit and not limit.allows(result.fit.pose):
        return PairResult("failed", [f"{NOTHING_WITHIN}; the scans fit just beyond it"])
    return result


def _may_be_in_metres(cloud: Staged[Scan]) -> bool:
    """A scan with no CRS is often in metres though the map that it goes onto is in feet."""
    return not cloud.facts.frame.unit_is_declared and cloud.facts.frame.unit != 1


def _in_metres(cloud: Staged[Scan], threads: int) -> Staged[Scan]:
    note = f"{cloud.facts.name}: it declares no unit, and fits the other scan only if it is in metres"
    facts = replace(cloud.facts.assuming(1.0), warnings=[*cloud.facts.warnings, note])
    return features(normals(Staged(facts, cloud.scan.scaled(1 / cloud.facts.frame.unit)), threads), True, threads)


def _described(
    source: Staged[Scan], target: Staged[Scan], settings: PairSettings, initial: Floats | None, result: PairResult
) -> Registration:
    frames, fit, change = (source.facts.frame, target.facts.frame), result.fit, result.change
    centre, hints = centre_of(source.scan), hints_for(source, target, initial)
    pose = fit.pose if fit else np.full((4, 4), np.nan)
    if settings.max_move and not fit:  # it stays where it was expected
        pose = nearest_rigid(hints[0])
        pose[:3, 3] += move(centre, hints[0]) - move(centre, pose)
    transform = frames[1].file_from_working @ pose @ frames[0].working_from_file
    return Registration(
        transform,
        result.verdict,
        result.reasons,
        result.overlap,
        np.nan if result.rmse is None else result.rmse,
        np.nan if result.rmse_before is None else result.rmse_before,
        np.inf if result.margin is None else result.margin,
        about(fit.information[None], fit.centre[None])[0] if fit else np.zeros((6, 6)),
        move(fit.centre, frames[1].file_from_working) if fit else frames[1].centre,
        result.weak_directions,
        float(np.linalg.norm(move(centre, pose) - move(centre, hints[-1]))),
        angle_deg(pose),
        source.scan.scales.feature_voxel,
        source.facts.warnings + target.facts.warnings,
        scale=frames[0].scale,
        changed_share=change.share if change else np.nan,
        changed_points=move(change.places, frames[1].file_from_working) if change else np.empty((0, 3)),
        source=source.facts,
        target=target.facts,
        settings=settings,
        summary=str(result),
        histogram=result.histogram,
        previews=(source.scan.preview(), target.scan.preview()),
        working_pose=fit.pose if fit else None,
    )
