"""`align`: many scans in, one frame out."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError, InputWarning
from dualreg_cy.core.geometry import Floats, translation
from dualreg_cy.core.settings import Settings
from dualreg_cy.core.threads import in_threads, thread_count
from dualreg_cy.core.validation import checked
from dualreg_cy.features.scan import Scan
from dualreg_cy.pairwise.pair import PairResult
from dualreg_cy.survey.linking.links import Effort, MeasureJob, Measurement, PairJob, Workers
from dualreg_cy.survey.solve import Problem, Solution, solve_survey

from . import stages
from .datum import Datum, datum_of, natural_reference, pinned_scans, require_readable
from .load import Loaded
from .scan_files import ScanFile, ScanOverview, card_of, find_scans, in_content_order, plan_survey, reason_for
from .stages import SharedScales

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Survey:
    poses: dict[str, Floats]  # file name → transform into the reference's frame; placed scans only
    unplaced: dict[str, str]  # file name → reason
    reference: str
    groups: list[list[str]]  # of unplaced scans that tie to each other
    warnings: list[str]
    _details: "SurveyDetails" = field(repr=False)


@dataclass(frozen=True)
class SurveyDetails:
    """What the reports and the export need besides. Links number the scans by their place in `usable`."""

    scans: list[ScanFile]
    usable: list[ScanFile]
    cards: list[ScanOverview]
    solution: Solution
    working_poses: dict[int, Floats]  # of the placed scans, into the datum's working frame
    guesses: dict[str, Floats]  # of unplaced scans, by their best link to a placed one
    datum: Datum
    plan: SharedScales
    settings: Settings


def align(
    paths: PathArg | Iterable[PathArg],
    reference: PathArg | None = None,
    *,
    fixed: PathArg | Iterable[PathArg] = (),
    voxel_size: float | None = None,
    level: bool = False,
    seed: int = 0,
    threads: int | None = None,
) -> Survey:
    """Brings files, or the clouds in folders, into the frame of `reference`. `fixed` scans stay where they are."""
    settings = checked(Settings, {"voxel_size": voxel_size, "level": level, "seed": seed})
    fixed = [fixed] if isinstance(fixed, str | os.PathLike) else list(fixed)
    survey = align_scans(find_scans(paths), reference, fixed, settings, thread_count(threads))
    for message in survey.warnings:
        warnings.warn(message, InputWarning, stacklevel=2)
    return survey


def align_scans(
    scans: list[ScanFile], reference: PathArg | None, fixed: Sequence[PathArg], settings: Settings, threads: int
) -> Survey:
    pinned = pinned_scans(scans, reference, fixed)
    failures: dict[str, str] = {}

    def guarded(work: Callable[[ScanFile], Result]) -> Callable[[ScanFile], Result | None]:
        def run(scan: ScanFile) -> Result | None:
            try:
                return work(scan)
            except (InputError, OSError) as error:
                failures[scan.name] = reason_for(error, scan.path)
                return None

        return run

    found = in_threads("Loading scans", guarded(lambda scan: scan.load(1)), scans, threads)
    loaded: dict[str, Loaded] = {scan.name: cloud for scan, cloud in zip(scans, found, strict=True) if cloud}
    del found
    require_readable(scans, pinned, failures)
    plan = plan_survey([cloud.summary for cloud in loaded.values()], settings.voxel_size)
    points: dict[str, Scan] = {}

    def prepare(scan: ScanFile) -> ScanOverview:
        prepared = stages.normals(stages.downsample(loaded.pop(scan.name), plan, 1), 1)
        points[scan.name] = prepared.scan
        return card_of(prepared, 1)

    readable = [scan for scan in scans if scan.name in loaded]
    prepared = in_threads("Preparing scans", guarded(prepare), readable, threads)
    cards = {scan.name: card for scan, card in zip(readable, prepared, strict=True) if card}
    require_readable(scans, pinned, failures)
    workers = _ThreadWorkers([points[scan.name] for scan in in_content_order(scans, cards)], settings, threads)
    return adjust(scans, cards, failures, datum_of(pinned, cards), plan, settings, workers, threads)


@dataclass(frozen=True)
class _ThreadWorkers:
    scans: list[Scan]
    settings: Settings
    threads: int

    def register(self, jobs: Sequence[PairJob]) -> list[PairResult]:
        return in_threads("Registering pairs", self._run, jobs, self.threads)

    def measure(self, jobs: Sequence[MeasureJob]) -> list[Measurement]:
        return in_threads("Adjusting", self._run, jobs, self.threads)

    def _run(self, job: PairJob | MeasureJob) -> Any:
        return job.run(self.scans.__getitem__, self.settings.level, self.settings.seed, 1)


def adjust(
    scans: list[ScanFile],
    cards: dict[str, ScanOverview],
    failures: dict[str, str],
    datum: Datum | None,
    plan: SharedScales,
    settings: Settings,
    workers: Workers,
    threads: int,
    earlier: Iterable[tuple[str, str, Effort]] = (),
    settled: Iterable[str] = (),
) -> Survey:
    """From prepared scans to poses. `earlier` and `settled` are as in Problem, by the scans' keys."""
    usable = in_content_order(scans, cards)
    ordered, numbers = [cards[scan.name] for scan in usable], {scan.key: number for number, scan in enumerate(usable)}
    frames = [card.summary.frame for card in ordered]
    held: dict[int, Floats] = {
        number: datum.frame.working_from_file @ datum.held[scan.name] @ frames[number].file_from_working
        for number, scan in enumerate(usable)
        if datum and scan.name in datum.held
    }
    problem = Problem(
        [card.signature for card in ordered],
        np.array([translation(frame.centre * frame.axis_scales) for frame in frames]),
        plan.scales.voxel,
        settings.level,
        held,
        [(numbers[a], numbers[b], effort) for a, b, effort in earlier if a in numbers and b in numbers],
        [numbers[key] for key in settled if key in numbers],
    )
    solution = solve_survey(problem, workers, threads)
    groups, poses = solution.network.groups, solution.network.poses
    anchor = min(held) if held else natural_reference(solution, ordered)
    if datum is None:
        datum, poses = datum_of([usable[anchor]], cards), np.linalg.inv(poses[anchor]) @ poses
    assert datum is not None
    working = {number: poses[number] for number in range(len(usable)) if groups[number] == groups[anchor]}
    placed, guesses = (
        {usable[n].name: datum.frame.file_from_working @ pose @ frames[n].working_from_file for n, pose in some.items()}
        for some in (working, _best_guesses(solution, working))
    )
    placed |= datum.held
    apart = [
        sorted(usable[n].name for n in np.flatnonzero(groups == label))
        for label in np.unique(groups)
        if label != groups[anchor]
    ]
    reasons = failures | {
        usable[n].name: _why_unplaced(n, solution, usable) for n in range(len(usable)) if n not in working
    }
    return Survey(
        {scan.name: placed[scan.name] for scan in scans if scan.name in placed},
        {scan.name: reasons[scan.name] for scan in scans if scan.name not in placed},
        datum.reference,
        sorted(group for group in apart if len(group) > 1),
        list(dict.fromkeys(warning for card in ordered for warning in card.summary.warnings)),
        SurveyDetails(scans, usable, ordered, solution, working, guesses, datum, plan, settings),
    )


def _best_guesses(solution: Solution, placed: dict[int, Floats]) -> dict[int, Floats]:
    """Each group of unplaced scans, posed by its best link to a placed scan."""
    groups, poses = solution.network.groups, solution.network.poses
    guesses: dict[int, Floats] = {}
    for link in sorted(solution.links, key=lambda link: link.result.score):
        for scan, other in ((link.source, link.target), (link.target, link.source)):
            if other in placed and scan not in placed:
                motion = placed[other] @ link.pose_from(scan) @ np.linalg.inv(poses[scan])
                guesses |= {int(mate): motion @ poses[mate] for mate in np.flatnonzero(groups == groups[scan])}
    return guesses


def _why_unplaced(number: int, solution: Solution, usable: list[ScanFile]) -> str:
    groups = solution.network.groups
    outward = [
        link
        for link in solution.links
        if (groups[link.source] == groups[number]) != (groups[link.target] == groups[number])
    ]
    mates = sorted(usable[other].name for other in np.flatnonzero(groups == groups[number]) if other != number)
    if any(link.is_good for link in outward):
        return "its links to the other scans contradict each other"
    if mates:
        listed = ", ".join(mates[:5]) + (f" and {len(mates) - 5} more" if len(mates) > 5 else "")
        return f"it ties only to {listed}, and that group has no good link to the rest"
    if not outward:
        return "it matches no other scan; it may overlap too little, or show another place"
    best = max(outward, key=lambda link: link.result.score)
    return f"its best link, to {usable[best.source + best.target - number].name}, is doubtful: {best.result.reasons[0]}"
