"""The result of registering a pair."""

from dataclasses import dataclass, field

import numpy as np

from dualreg_cy.core.geometry import Floats, Singles
from dualreg_cy.core.settings import PairSettings
from dualreg_cy.pairwise.pair import PairResult
from dualreg_cy.pairwise.verdict import Verdict, WeakDirection

from .cloud_facts import CloudFacts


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
    _details: "PairDetails" = field(repr=False)
    title: str | None = None  # of its report
    scale: float = 1.0  # that was solved for, besides any change of unit. `transform` includes it
    changed_share: float = np.nan  # of what both clouds cover; NaN if that cannot be told
    changed_points: Floats = field(
        default_factory=lambda: np.empty((0, 3))
    )  # some of them, in the target's coordinates

    def __str__(self) -> str:
        return str(self._details.result)


@dataclass(frozen=True)
class PairDetails:
    """What the reports and the export need besides."""

    source: CloudFacts
    target: CloudFacts
    settings: PairSettings
    result: PairResult
    previews: tuple[Singles, Singles]  # in each one's working frame
