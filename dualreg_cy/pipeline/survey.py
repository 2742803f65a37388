"""The one survey driver. The library, the command and the flows differ only in the runner that they hand it."""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from dualreg_cy.core.geometry import Floats, translation
from dualreg_cy.core.progress import tracking
from dualreg_cy.core.settings import SurveySettings
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.stages import choose_survey_scales
from dualreg_cy.results.survey import Datum, ScanFile, ScanOverview, Survey
from dualreg_cy.survey.linking.problem import Problem
from dualreg_cy.survey.solve import solve_survey, without_far_scans

from .accuracy import with_accuracy
from .capture_order import capture_sequences
from .datum import datum_of, require_readable
from .finishing import finish_survey
from .guidance import Guidance, read_guidance
from .link_steps import StepWorkers
from .max_move import far_scans, survey_limit
from .placement import place_scans, unit_notes
from .scan_files import in_content_order, reason_for
from .scan_steps import described_step, facts_step, overview_step, survey_load_step
from .state import LastRun
from .stated_crs import with_stated_crs
from .steps import Runner, Step

Result = TypeVar("Result")


def align_scans(
    scans: list[ScanFile], pinned: list[ScanFile], settings: SurveySettings, runner: Runner, last: LastRun | None = None
) -> Survey:
    """`pinned` scans stay where their files have them. With a job's `last` run, only what is new is done."""
    guidance = read_guidance(settings, scans, pinned, is_job=last is not None)
    scans = [scan for scan in scans if scan.name not in guidance.left_out]
    last = last or LastRun(None, settings, pinned)
    failures: dict[str, str] = {}

    def for_each_scan(steps: dict[str, Step[Result]]) -> dict[str, Result]:
        """A scan that fails is left out, and the rest go on."""
        left = [scan for scan in scans if scan.name not in failures]
        wanted = [steps[scan.name] for scan in left]
        outcomes: dict[ScanFile, Result | Exception] = dict(zip(left, runner.run(wanted), strict=True))
        failures.update({s.name: reason_for(e, s.path) for s, e in outcomes.items() if isinstance(e, Exception)})
        require_readable(scans, pinned, failures)
        return {scan.name: found for scan, found in outcomes.items() if not isinstance(found, Exception)}

    loads = {scan.name: survey_load_step(scan, settings.unit) for scan in scans}
    if (shared := last.shared_scales(scans)) is None:
        facts = for_each_scan({name: facts_step(loaded) for name, loaded in loads.items()})
        shared = choose_survey_scales(list(facts.values()), settings.voxel_size)
    described = {name: described_step(loaded, shared) for name, loaded in loads.items()}
    overviews = for_each_scan({name: overview_step(step) for name, step in described.items()})

    usable = in_content_order(scans, overviews)
    # Control gives the frame anew in each run, unless the job holds what it has delivered.
    datum = (None if guidance.control and not last.holds_delivered else last.datum(usable)) or datum_of(
        pinned, overviews
    )
    # With nothing new all are held, so that no cloud is rewritten for a change in the last digit.
    held = last.datum(usable, hold_all=True) if last.is_unchanged(usable, guidance.key) else datum
    workers = StepWorkers(runner, usable, [described[scan.name] for scan in usable], shared, settings.of_pairs)
    problem = _problem(usable, overviews, held, shared, settings, last, guidance)
    # Each round of pairs decides on the next, so these bars cannot know their ends.
    with tracking("Registering pairs", None, "steps"):
        solution = solve_survey(problem, workers, runner.threads)
    while True:
        with tracking("Adjusting", None, "steps"):
            finish = finish_survey(
                solution, problem, workers, [overviews[s.name] for s in usable], guidance, held, pinned
            )
        survey = place_scans(
            scans, overviews, failures, finish.solution, finish.datum, finish.anchor, shared, settings.of_pairs
        )
        if not (far := far_scans(survey, settings, solution.layout.too_far)):
            break
        solution = without_far_scans(solution, far, problem, workers)
    delivered = replace(survey._details.datum, held=datum.held if datum else {}) if held else survey._details.datum
    details = replace(
        survey._details,
        datum=delivered,
        fixed={scan.name for scan in pinned},
        lists=[Path(path) for path in (settings.control, settings.picks) if path],
        guidance=guidance.key,
        excluded=guidance.excluded,
        links_given=guidance.links,
    )
    survey = replace(
        survey,
        warnings=survey.warnings + unit_notes(overviews, shared) + guidance.notes + finish.notes,
        title=settings.title,
        _details=details,
    )
    return with_stated_crs(with_accuracy(survey, finish.adjusted, settings), settings.crs)


def _problem(
    usable: list[ScanFile],
    overviews: dict[str, ScanOverview],
    datum: Datum | None,
    shared: SharedScales,
    settings: SurveySettings,
    last: LastRun,
    guidance: Guidance,
) -> Problem:
    frames = [overviews[scan.name].facts.frame for scan in usable]
    held: dict[int, Floats] = {
        number: datum.frame.working_from_file @ datum.held[scan.name] @ frames[number].file_from_working
        for number, scan in enumerate(usable)
        if datum and scan.name in datum.held
    }
    guessed = last.guessed(usable)
    return Problem(
        [overviews[scan.name].signature for scan in usable],
        [overviews[scan.name].view for scan in usable],
        np.array([translation(frame.centre * frame.axis_scales) for frame in frames]),
        shared.scales.voxel,
        settings.level,
        capture_sequences(usable, overviews, settings.in_order),
        held,
        last.tried(usable),
        last.settled(usable, guidance.pairs("forbid", usable)),
        guessed.by_order & held.keys(),
        guessed.by_link & held.keys(),
        guidance.pairs("forbid", usable),
        guidance.pairs("link", usable),
        survey_limit([overviews[scan.name] for scan in usable], datum, settings.max_move),
    )
