"""The result of registering a pair."""

from dataclasses import dataclass, field

from dualreg_cy.core.geometry import Floats, Singles
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.features.cloud_facts import CloudFacts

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
    settings: PairSettings = field(repr=False)
    summary: str = field(repr=False)  # the verdict and its reasons in one line, for logs
    histogram: tuple[float, list[int]] = field(repr=False)  # the residuals' span, and the counts in equal bins
    previews: tuple[Singles, Singles] = field(repr=False)  # a few points of each cloud, in its working frame
    working_pose: Floats | None = field(repr=False)  # `transform` between the working frames; None if nothing fitted
    title: str | None = None  # of its report

    def __str__(self) -> str:
        return self.summary
