"""The result of registering a pair."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy.core.geometry import Floats, Singles, angle_deg, move, nearest_rigid
from dualreg_cy.core.motions import information_about
from dualreg_cy.core.options import PairOptions
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged

from .priors import prior_poses
from .result import PairResult
from .verdict import Verdict, WeakDirection


@dataclass(frozen=True, eq=False)
class Registration:
    """What `register` returns: the pose of the source on the target, and whether to trust it.

    Lengths are in metres if a file declares its unit, and else in the files' own unit. docs/api.md explains each field.

    Example:
        pair = register("source.laz", "target.laz")
        print(pair.transform if pair.verdict == "good" else pair.reasons)
    """

    transform: Floats  # target ≈ source @ T[:3, :3].T + T[:3, 3]; NaN if no pose was found at all
    verdict: Verdict
    reasons: list[str]
    overlap: float
    rmse: float  # point to plane, over the overlap
    rmse_before: float  # the same, before fine alignment
    margin: float  # log-odds over the best different pose
    information: Floats  # 6×6: a turn in radians about `pivot`, then a shift, along the target's axes
    pivot: Floats  # the overlap's centre, in the target's coordinates
    weak_directions: list[WeakDirection]
    moved_distance: float  # of the source's own centre
    moved_deg: float
    voxel_size: float
    warnings: list[str]
    scale: float  # that was solved for, besides any change of unit. `transform` includes it
    changed_share: float  # of what both clouds cover; NaN if that cannot be told
    changed_points: Floats  # some of the changed places, in the target's coordinates
    source: CloudFacts = field(repr=False)
    target: CloudFacts = field(repr=False)
    settings: PairOptions = field(repr=False)
    summary: str = field(repr=False)  # the verdict and its reasons in one line, for logs
    histogram: tuple[float, list[int]] = field(repr=False)  # the residuals' span, and the counts in equal bins
    previews: tuple[Singles, Singles] = field(repr=False)  # a few points of each cloud, in its working frame
    working_pose: Floats | None = field(repr=False)  # `transform` between the working frames; None if nothing fitted
    title: str | None = None  # of its report

    def __str__(self) -> str:
        return self.summary


def registration_of(
    source: Staged[Scan], target: Staged[Scan], settings: PairOptions, initial: Floats | None, result: PairResult
) -> Registration:
    """Restates a result between the working frames in the files' own coordinates."""
    frames, fit, change = (source.facts.frame, target.facts.frame), result.fit, result.change
    centre, priors = source.scan.centroid(), prior_poses(source, target, initial)
    pose = fit.pose if fit else np.full((4, 4), np.nan)
    if settings.max_move and not fit:  # nothing fits within the limit, so the source stays where it was expected
        pose = nearest_rigid(priors[0])
        pose[:3, 3] += move(centre, priors[0]) - move(centre, pose)
    transform = frames[1].file_from_working @ pose @ frames[0].working_from_file
    return Registration(
        transform,
        result.verdict,
        result.reasons,
        result.overlap,
        np.nan if result.rmse is None else result.rmse,
        np.nan if result.rmse_before is None else result.rmse_before,
        np.inf if result.margin is None else result.margin,
        information_about(fit.centre, fit.information) if fit else np.zeros((6, 6)),
        move(fit.centre, frames[1].file_from_working) if fit else frames[1].centre,
        result.weak_directions,
        float(np.linalg.norm(move(centre, pose) - move(centre, priors[-1]))),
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
