"""The register stage: two described scans in, a judged transform between their files' coordinates out."""

import logging
from dataclasses import replace

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, angle_deg, is_rigid, move, nearest_rigid
from dualreg_cy.core.settings import Settings
from dualreg_cy.features.scan import Scan
from dualreg_cy.pairwise.evidence import about
from dualreg_cy.pairwise.pair import PairResult, register_scans
from dualreg_cy.results.registration import PairDetails, Registration

from .stages import Staged, features, normals


def register(
    source: Staged[Scan], target: Staged[Scan], settings: Settings, initial: Floats | None, threads: int
) -> Registration:
    if source.scan.scales != target.scan.scales:
        raise InputError(f"{source.facts.name} and {target.facts.name} were downsampled to different scales")
    result = _solve(source, target, settings, initial, threads)
    if result.verdict != "good" and any(_may_be_in_metres(cloud) for cloud in (source, target)):
        metric = [_in_metres(cloud, threads) if _may_be_in_metres(cloud) else cloud for cloud in (source, target)]
        if (second := _solve(metric[0], metric[1], settings, initial, threads)).verdict == "good":
            (source, target), result = metric, second
    if objections := [text for cloud in (source, target) if (text := cloud.facts.grid_objection)]:
        verdict = "doubtful" if result.verdict == "good" else result.verdict
        result = replace(result, verdict=verdict, reasons=objections + result.reasons)
    logging.getLogger(__name__).info("%r onto %r: %s", source.facts.name, target.facts.name, result)
    return _described(source, target, settings, result)


def _solve(
    source: Staged[Scan], target: Staged[Scan], settings: Settings, initial: Floats | None, threads: int
) -> PairResult:
    frames = source.facts.frame, target.facts.frame
    as_they_arrive = np.diag([*(frames[0].axis_scales / frames[1].axis_scales), 1])
    given = [as_they_arrive] if initial is None else [initial, as_they_arrive]
    hints = [frames[1].working_from_file @ pose @ frames[0].file_from_working for pose in given]
    if not is_rigid(hints[0]) and not any(map(_may_be_in_metres, (source, target))) and not is_rigid(given[0]):
        raise InputError("initial: the matrix is not a rigid motion; it scales, shears or mirrors")
    return register_scans(
        source.scan,
        target.scan,
        np.array([nearest_rigid(hint) for hint in hints]),
        settings.level,
        settings.seed,
        threads,
    )


def _may_be_in_metres(cloud: Staged[Scan]) -> bool:
    """A scan with no CRS is often in metres though the map that it goes onto is in feet."""
    return not cloud.facts.frame.unit_is_declared and cloud.facts.frame.unit != 1


def _in_metres(cloud: Staged[Scan], threads: int) -> Staged[Scan]:
    note = f"{cloud.facts.name}: it declares no unit, and fits the other scan only if it is in metres"
    facts = replace(cloud.facts.assuming(1.0), warnings=[*cloud.facts.warnings, note])
    return features(normals(Staged(facts, cloud.scan.scaled(1 / cloud.facts.frame.unit)), threads), True, threads)


def _described(source: Staged[Scan], target: Staged[Scan], settings: Settings, result: PairResult) -> Registration:
    frames, fit = (source.facts.frame, target.facts.frame), result.fit
    pose = fit.pose if fit else np.full((4, 4), np.nan)
    transform = frames[1].file_from_working @ pose @ frames[0].working_from_file
    arrival_offset = frames[0].centre * frames[0].axis_scales - frames[1].centre * frames[1].axis_scales
    centre = source.scan.points.mean(axis=0, dtype=np.float64)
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
        float(np.linalg.norm(move(centre, pose) - centre - arrival_offset)),
        angle_deg(pose),
        source.scan.scales.feature_voxel,
        source.facts.warnings + target.facts.warnings,
        PairDetails(source.facts, target.facts, settings, result, (source.scan.preview(), target.scan.preview())),
    )
