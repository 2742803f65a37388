"""Links between scans, the work that makes them, and how far poses disagree with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from ..geometry import Floats
from ..pairwise.fine import REACH_VOXELS, Fit, measure
from ..pairwise.pair import PairResult, register_scans
from ..pairwise.residuals import histogram, plane_residuals, rms
from ..pairwise.scales import ATTEMPTS
from ..pairwise.scan import Scan

# quick: the first try alone. guided: the same, with the pose that other links predict as a rival. thorough: all tries.
Effort = Literal["quick", "guided", "thorough"]


@dataclass(frozen=True)
class PairJob:
    source: int
    target: int
    effort: Effort
    hints: Floats

    def run(self, source: Scan, target: Scan, level: bool, seed: int, threads: int) -> PairResult:
        attempts = ATTEMPTS if self.effort == "thorough" else ATTEMPTS[:1]
        return register_scans(source, target, self.hints, level, seed, threads, attempts)


@dataclass(frozen=True)
class Measurement:
    fit: Fit
    rmse: float | None
    histogram: tuple[float, list[int]]


@dataclass(frozen=True)
class MeasureJob:
    source: int
    target: int
    pose: Floats
    scale: float

    def run(self, source: Scan, target: Scan, level: bool, seed: int, threads: int) -> Measurement:
        voxel = source.scales.fine
        if not (source.has_shape(voxel, threads) and target.has_shape(voxel, threads)):
            voxel = source.scales.judging
        surfaces = source.surface(voxel, threads), target.surface(voxel, threads)
        residuals = plane_residuals(*surfaces, self.pose, REACH_VOXELS * voxel, threads)
        return Measurement(measure(*surfaces, self.pose, self.scale, threads), rms(residuals), histogram(residuals))


class Workers(Protocol):
    """Runs jobs on the scans' points, wherever those are: in this process, or in Prefect tasks."""

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]: ...

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]: ...


@dataclass(frozen=True, eq=False)
class Link:
    """A pose of one scan on another."""

    source: int
    target: int
    effort: Effort
    result: PairResult
    fit: Fit

    @property
    def is_good(self) -> bool:
        return self.result.verdict == "good"

    @property
    def is_confirmable(self) -> bool:
        # A guided pose agrees with the loop that suggested it, which proves nothing.
        return self.result.verdict == "doubtful" and self.result.loops_can_confirm and self.effort != "guided"

    def pose_from(self, scan: int) -> Floats:
        """Takes `scan` onto the link's other end."""
        return self.fit.pose if scan == self.source else np.linalg.inv(self.fit.pose)

    def gap(self, target_from_source: Floats) -> Floats:
        """How far from the link's own pose each of some others puts the overlap."""
        error = target_from_source @ np.linalg.inv(self.fit.pose) - np.eye(4)
        shift = error[..., :3, :3] @ self.fit.centre + error[..., :3, 3]
        return np.sqrt((shift**2).sum(axis=-1) + self.fit.radius**2 * (error[..., :3, :3] ** 2).sum(axis=(-1, -2)) / 3)

    def relative(self, poses: Floats) -> Floats:
        return np.linalg.solve(poses[self.target], poses[self.source])
