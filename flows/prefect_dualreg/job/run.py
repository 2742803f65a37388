"""One run of a job, inside a flow: finds its scans, and hands them to the survey driver with Prefect as the runner."""

import logging
from dataclasses import replace
from pathlib import Path

from dualreg_cy import InputError
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.delivery.record import OWN_FOLDER
from dualreg_cy.delivery.staging import clear_up
from dualreg_cy.delivery.survey import JobRun, deliver_survey, destination_for, last_report
from dualreg_cy.io.las.decoded import keeping_decoded
from dualreg_cy.report.changes import changes_since
from dualreg_cy.report.html import survey_view
from dualreg_cy.report.models import REPORT_HTML, SurveyReport
from dualreg_cy.survey.driver import align_scans
from dualreg_cy.survey.guidance import pinned_scans
from prefect_dualreg.artifacts import publish_survey
from prefect_dualreg.cache.store import DiskStore
from prefect_dualreg.stage_task import log

from .absent import absence_warnings, absent_scans
from .executors import opened_executor
from .inbox import Inbox, find_settled_scans
from .last_run import LastRun
from .lock import only_run_in
from .model import Job, with_located_paths
from .state import STATE_FILE, read_state
from .task_runner import PrefectRunner

GB = 1e9


def run_survey(job: Job, base: Path) -> SurveyReport:
    """Runs a job whose paths are relative to `base`."""
    job = with_located_paths(job, base)
    store = DiskStore(Path(job.cache) if job.cache else Path(job.output, OWN_FOLDER, "cache"))
    with only_run_in(Path(job.output)):
        try:
            return _run(job, base, store)
        finally:
            store.trim(job.cache_gb * GB, is_private=job.cache is None)


def _run(job: Job, base: Path, store: DiskStore) -> SurveyReport:
    output = Path(job.output)
    clear_up(output)  # a delivery that was killed among its renames also has the state to put in place
    state, last, name = read_state(output / OWN_FOLDER / STATE_FILE), last_report(output), job.name or output.name

    with opened_executor(job.runner, job.threads) as (executor, width), keeping_decoded():
        finding = executor.submit(find_settled_scans, {"name": name, "inbox": Inbox(job, base, state is not None)})
        scans, waiting = finding.result()
        warnings = [f"{path.name} is still being copied, and is left for the next run" for path in waiting]
        if state and (resumed := state.for_scans(scans)) is not state:
            state = resumed
            warnings.append("the held scans are back, so the frame is theirs again and not the last run's")
        if state and state.pinned and (cause := _why_not_pinned(job, scans)):
            job = replace(job, reference=None, fixed=())
            warnings.append(f"{cause}; the frame of the last run is kept")

        previous = LastRun(state, job, pinned_scans(scans, job), job.hold_delivered)
        to = destination_for(scans, output, job, job, previous.stems(scans, output, job.format))
        readable = [scan for scan in scans if scan.path and not scan.error]
        files = {subject: Path(s.label) for s in readable for subject in (to.clouds[s.name].name, s.name)}
        runner = PrefectRunner(executor, width, store, [finding], files)
        survey = align_scans(scans, job, runner, previous)

        state = previous.next_state(survey, to.clouds)
        absent = absent_scans(survey, last, state, job, to) if job.hold_delivered else []
        warnings += previous.warnings(survey) + absence_warnings(absent)
        report = deliver_survey(survey, to, runner, JobRun(absent, warnings, {STATE_FILE: state.model_dump_json()}))

    for line in report.advice + report.warnings:
        log(line, logging.WARNING)
    log(f"{sum(scan.placed for scan in report.scans)} of {len(report.scans)} scans placed; see {output / REPORT_HTML}")
    publish_survey(name, report, changes_since(last, report), output / REPORT_HTML, survey_view(survey))
    return report


def _why_not_pinned(job: Job, scans: list[ScanSource]) -> str | None:
    """Says why the job's reference or fixed scans cannot be used in this run, if that is so."""
    try:
        return next((scan.error for scan in pinned_scans(scans, job) if scan.error), None)
    except InputError:
        return "the reference or a fixed scan is not among the scans"
