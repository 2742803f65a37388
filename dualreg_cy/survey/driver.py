"""The one survey driver. The library, the command and the flows differ only in the runner that they hand it."""

import numpy as np

from dualreg_cy.core.geometry import Floats, translation
from dualreg_cy.core.options import PoseOptions, SurveyOptions
from dualreg_cy.core.progress import tracking
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.steps.step import Runner

from .capture_order import capture_sequences
from .datum import Datum, datum_of, with_stated_crs
from .guidance import Guidance, read_guidance
from .link_steps import StepWorkers
from .linking.graph import link_scans
from .linking.problem import Problem
from .max_move import far_scans, survey_limit
from .placement import place_scans
from .previous_run import CarriedOver, PreviousRun
from .result import AlignedSurvey
from .scans import PreparedScans, prepare_scans
from .summary import summarise


def align_scans(
    sources: list[ScanSource], options: SurveyOptions, runner: Runner, previous: PreviousRun | None = None
) -> AlignedSurvey:
    """Brings scans into one frame. With a job's `previous` run, only what is new is done."""
    previous = previous or PreviousRun()
    guidance = read_guidance(options, sources, may_name_absent=previous.is_job)
    shared = previous.shared_scales(guidance.scans)
    scans = prepare_scans(guidance.scans, guidance.pinned, options.voxel_size, shared, runner)

    carried = previous.carried_over(scans, guidance)
    datum = carried.datum or datum_of(guidance.pinned, scans)
    held = carried.unchanged or datum
    if datum and not guidance.control:  # refuse a CRS that cannot hold the scans before any pair is tried
        with_stated_crs(datum, options.crs, scans, datum.frame.centre)
    workers = StepWorkers(runner, scans, options.only(PoseOptions))

    # Each round of pairs decides on the next, so these bars cannot know their ends.
    with tracking("Registering pairs", None, "steps"):
        graph = link_scans(_linking_problem(scans, held, guidance, carried, options), workers, runner.threads)
    with tracking("Adjusting", None, "steps"):
        placement = place_scans(graph, scans, held, guidance, workers)
        while far := far_scans(placement, scans, options):
            placement = place_scans(placement.graph.without_far_scans(far, workers), scans, held, guidance, workers)

    # Scans that were held only because nothing is new do not count as held.
    reported_as_held = datum.held if datum else {} if held else placement.datum.held
    return summarise(placement, list(reported_as_held), scans, guidance, options)


def _linking_problem(
    scans: PreparedScans, datum: Datum | None, guidance: Guidance, carried: CarriedOver, options: SurveyOptions
) -> Problem:
    frames = [overview.frame for overview in scans.overviews]
    held: dict[int, Floats] = {
        number: datum.frame.working_from_file @ datum.held[name] @ frames[number].file_from_working
        for number, name in enumerate(scans.names)
        if datum and name in datum.held
    }
    return Problem(
        signatures=[overview.signature for overview in scans.overviews],
        views=[overview.view for overview in scans.overviews],
        arrivals=np.array([translation(frame.centre * frame.axis_scales) for frame in frames]),
        voxel=scans.shared.scales.voxel,
        level=options.level,
        sequences=capture_sequences(scans, options.in_order),
        rough_poses=guidance.rough_working_poses(scans),
        together=[[scans.numbers[name] for name in group if name in scans.numbers] for group in guidance.together],
        held=held,
        earlier=carried.tried,
        predictions=carried.predictions,
        settled=carried.settled,
        held_by_order=carried.by_order & held.keys(),
        held_by_link=carried.by_link & held.keys(),
        forbidden=scans.numbered(guidance.forbidden),
        wanted=scans.numbered(guidance.linked),
        limit=survey_limit(scans, datum, options.max_move),
    )
