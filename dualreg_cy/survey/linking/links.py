"""Links between scans, the work that makes them, and how far poses disagree with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol, SupportsInt

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, inverses, lengths, move
from dualreg_cy.features.scan import Scan, joined
from dualreg_cy.features.view import View
from dualreg_cy.pairwise.options import ATTEMPTS, SearchOptions
from dualreg_cy.pairwise.refine.fine import Fit, measure
from dualreg_cy.pairwise.refine.icp import RoughIcp
from dualreg_cy.pairwise.refine.residuals import histogram, trimmed_rms
from dualreg_cy.pairwise.result import NO_POSE, PairResult, result_of
from dualreg_cy.pairwise.score.odds import Odds
from dualreg_cy.pairwise.search import search
from dualreg_cy.pairwise.verdict import FAILED_SCORE

# quick: the first two attempts. thorough: all attempts. rough: the first, on the matches near a rough pose.
# guided: the first, with the pose that other links predict as a rival.
# closing: all, on the matches within a loop's drift of that pose, with each scan's neighbours added to it.
Effort = Literal["quick", "thorough", "rough", "guided", "closing"]
PREDICTED: tuple[Effort, ...] = ("guided", "closing")
MIN_CLOSING_SCORE_PLUS_MARGIN = 10.0  # few rivals fit within the drift, so the margin alone says less
MIN_CLOSING_MARGIN = 3.0
MIN_KEPT_SUPPORT = 3.0  # most tries in a survey fail, and their poses are not worth refining
MAX_KEPT_POSES = 5
MIN_REFINED_SUPPORT, MAX_REFINED_GAP = 7.0, 7.0  # a pose weaker than this, or this far behind the best, never wins
_ATTEMPTS = {"quick": 2, "rough": 1, "guided": 1}
WIDE_ICP = RoughIcp(points=500, reach=4.0, scale=1.5, tolerance=0.02, rounds=15)
Pair = tuple[int, int]  # of scans, the lower number first
Try = tuple[int, int, Effort]
Companions = dict[int, Floats]  # scans, and their poses in the frame of the scan that they go with


@dataclass(frozen=True)
class PairJob:
    source: int
    target: int
    effort: Effort
    hints: Floats
    max_drift: float | None = None
    companions: tuple[Companions, Companions] = ({}, {})

    @property
    def tries(self) -> Try:
        return self.source, self.target, self.effort

    @property
    def scans(self) -> list[int]:
        return [self.source, self.target, *self.companions[0], *self.companions[1]]

    def run(self, scan_of: Callable[[int], Scan], level: bool, seed: int, threads: int) -> PairResult:
        ends = zip((self.source, self.target), self.companions, strict=True)
        source, target = (
            joined(scan_of(end), [(scan_of(n), pose) for n, pose in more.items()], threads) for end, more in ends
        )
        options = SearchOptions(level, seed, threads, None, ATTEMPTS[: _ATTEMPTS.get(self.effort)], self.max_drift)
        hints = self.hints
        if self.effort == "rough" and source.can_be_scored and target.can_be_scored:
            hints = np.concatenate([hints, WIDE_ICP.run((source.coarse, target.coarse), hints, level, threads)])
        ranking = search(source, target, hints, options)
        kept = [one for one in ranking.hypotheses if one.odds.support >= MIN_KEPT_SUPPORT] if ranking else []
        if not (ranking and kept):
            return NO_POSE
        least, results = max(FAILED_SCORE, kept[0].odds.score - MAX_REFINED_GAP), list[PairResult]()
        for one in kept[:MAX_KEPT_POSES]:
            may_win = one.odds.score >= least and one.odds.support >= MIN_REFINED_SUPPORT
            results.append(result_of(source, target, ranking, one, options, finely=may_win))
        return replace(results[0], rivals=tuple(results[1:]))


@dataclass(frozen=True)
class Measurement:
    fit: Fit
    rmse: float | None
    histogram: tuple[float, list[int]]

    def __str__(self) -> str:
        return "no smooth overlap" if self.rmse is None else f"residual {self.rmse:.3g}"


@dataclass(frozen=True)
class MeasureJob:
    source: int
    target: int
    pose: Floats
    scale: float
    oriented: bool

    @property
    def scans(self) -> list[int]:
        return [self.source, self.target]

    def run(self, scan_of: Callable[[int], Scan], level: bool, seed: int, threads: int) -> Measurement:
        source, target = scan_of(self.source), scan_of(self.target)
        fit, residuals = measure(source, target, self.pose, self.scale, self.oriented, threads)
        return Measurement(fit, trimmed_rms(residuals), histogram(residuals))


class Workers(Protocol):
    """Runs jobs on the scans' points, wherever those are: in this process, or in Prefect tasks."""

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]: ...

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]: ...


@dataclass(frozen=True, eq=False)
class Link:
    """A pose of one scan on another. A pair has one for each pose that it may have."""

    source: int
    target: int
    effort: Effort
    result: PairResult
    fit: Fit
    odds: Odds

    @property
    def pair(self) -> Pair:
        return self.source, self.target

    @property
    def tilt_deg(self) -> float:
        return float(np.degrees(np.arccos(np.clip(self.fit.pose[2, 2], -1, 1))))

    @property
    def is_good(self) -> bool:
        return self.result.verdict == "good"

    @property
    def can_be_believed(self) -> bool:
        is_possible = self.result.others_can_confirm and self.odds.score >= FAILED_SCORE
        return is_possible and not self.result.is_loose and self.effort != "closing"

    @property
    def closes_loop(self) -> bool:
        """The link was found within a loop's drift of where it had to be, and is clearly the best there."""
        margin = np.inf if self.result.margin is None else self.result.margin
        is_clear = margin >= MIN_CLOSING_MARGIN and self.odds.score + margin >= MIN_CLOSING_SCORE_PLUS_MARGIN
        return self.effort == "closing" and self.result.others_can_confirm and not self.result.is_loose and is_clear

    def end_among(self, scans: Ids) -> int:
        return self.source if self.source in scans else self.target

    def other_end(self, scan: int) -> int:
        return self.source + self.target - scan

    def pose_from(self, scan: int) -> Floats:
        """Returns the pose of `scan` on the link's other end."""
        return self.fit.pose if scan == self.source else np.linalg.inv(self.fit.pose)

    def station_distance(self, views: Sequence[View]) -> float:
        return float(lengths(move(views[self.source].position, self.fit.pose) - views[self.target].position))

    def gap(self, target_from_source: Floats) -> float:
        return float(FitArrays.of([self]).gaps(target_from_source)[0])


def ordered(a: SupportsInt, b: SupportsInt) -> Pair:
    return min(int(a), int(b)), max(int(a), int(b))


def links_from(source: int, target: int, effort: Effort, best: PairResult) -> list[Link]:
    return [
        Link(source, target, effort, one, one.fit, one.odds) for one in (best, *best.rivals) if one.fit and one.odds
    ]


def relative_poses(poses: Floats, links: Sequence[Link]) -> Floats:
    return inverses(poses[[link.target for link in links]]) @ poses[[link.source for link in links]]


@dataclass(frozen=True)
class FitArrays:
    """Many links' own poses and overlaps, side by side."""

    source_from_target: Floats
    centres: Floats
    radii: Floats

    @classmethod
    def of(cls, links: Sequence[Link]) -> "FitArrays":
        poses, centres = np.reshape([link.fit.pose for link in links], (-1, 4, 4)), [link.fit.centre for link in links]
        return cls(inverses(poses), np.reshape(centres, (-1, 3, 1)), np.array([link.fit.radius for link in links]))

    def gaps(self, target_from_source: Floats) -> Floats:
        """Returns how far another pose moves each link's overlap from where the link's own pose has it."""
        error = target_from_source @ self.source_from_target - np.eye(4)
        shift = error[:, :3, :3] @ self.centres + error[:, :3, 3:]
        return np.sqrt((shift**2).sum(axis=(1, 2)) + self.radii**2 * (error[:, :3, :3] ** 2).sum(axis=(1, 2)) / 3)


def gaps_at(poses: Floats, links: Sequence[Link]) -> Floats:
    """Returns each link's gap at the scans' poses."""
    return FitArrays.of(links).gaps(relative_poses(poses, links))
