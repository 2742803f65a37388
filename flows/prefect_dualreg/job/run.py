"""One run of a job, inside a flow: finds its scans, and hands them to the survey driver with Prefect as the runner."""

import logging
import os
from pathlib import Path

from dualreg_cy import InputError
from dualreg_cy.pipeline import interface as library
from dualreg_cy.pipeline.interface import REPORT_HTML, LastRun, ScanFile, SurveyReport
from prefect_dualreg.artifacts import findings, publish_survey
from prefect_dualreg.cache.store import DiskStore
from prefect_dualreg.stage_task import log

from .executors import opened_executor
from .inbox import Inbox, find_settled_scans
from .lock import OWN_FOLDER, only_run_in
from .model import Job, listed, located
from .task_runner import PrefectRunner

GB = 1e9


def run_survey(job: Job, base: Path) -> SurveyReport:
    run = _Run(job, base)
    with only_run_in(run.output):
        try:
            return run.execute()
        finally:
            run.store.trim(job.cache_gb * GB, is_private=job.cache is None)


class _Run:
    def __init__(self, job: Job, base: Path) -> None:
        self.job, self.base = job, base
        self.output = located(job.output, base)
        self.name = job.name or self.output.name
        self.own = self.output / OWN_FOLDER
        self.merged = located(job.merge, base) if job.merge else None
        self.store = DiskStore(located(job.cache, base) if job.cache else self.own / "cache")
        self.named = {text: located(text, base) for text in [*filter(None, [job.reference]), *listed(job.fixed)]}
        self.notes: list[str] = []

    def execute(self) -> SurveyReport:
        job, state = self.job, library.read_state(self.own / "state.json")
        for folder in (self.output, self.own):
            library.remove_partial_files(folder)
        own_files, named = [self.output, *filter(None, [self.merged])], list(self.named.values())
        inbox = Inbox(listed(job.scans), self.base, named, own_files, job.settle_seconds, had_scans=state is not None)
        with opened_executor(job.runner, job.threads) as (executor, width), library.keeping_decoded():
            finding = executor.submit(find_settled_scans, {"name": self.name, "inbox": inbox})
            scans, waiting = finding.result()
            self.notes += [f"{path} is still being copied, and is left for the next run" for path in waiting]
            if state and (resumed := state.for_scans(scans)) is not state:
                state = resumed
                self.notes.append("the held scans are back, so the frame is theirs again and not the last run's")
            pinned = self._pinned(scans, may_be_gone=bool(state and state.pinned))
            last = LastRun(state, job, pinned, job.hold_delivered)
            to = library.destination_for(scans, self.output, job.format, self.merged, job.force, last.stems(scans))
            found = [scan for scan in scans if not scan.error]
            files = {subject: scan.path for scan in found for subject in (to.clouds[scan.name].name, scan.name)}
            runner = PrefectRunner(executor, width, self.store, [finding], files)
            survey = library.align_scans(scans, pinned, self._settings(), runner, last)
            report, changes = library.export_survey(survey, to, runner, self.notes + last.notes(survey), is_job=True)
        # Before the server is called again: what is delivered must be remembered even if that fails.
        library.write_state(self.own / "state.json", last.next_state(survey, to.clouds))
        for line in findings(report):
            log(line, logging.WARNING)
        log(f"{len(survey.poses)} of {len(report.scans)} scans placed; see {self.output / REPORT_HTML}")
        publish_survey(self.name, report, changes, self.output / REPORT_HTML, library.survey_view(survey))
        return report

    def _settings(self) -> Job:
        """With paths that no longer depend on where the job file lies. A scan's name stays a name."""

        def scan(text: str) -> str:
            return str(located(text, self.base)) if os.path.isfile(located(text, self.base)) else text  # noqa: PTH113

        job = self.job
        lists = {"control": job.control, "picks": job.picks}
        pairs = {"forbid": job.forbid, "link": job.link}
        return job.model_copy(
            update={key: str(located(path, self.base)) for key, path in lists.items() if path}
            | {key: [(scan(a), scan(b)) for a, b in own] for key, own in pairs.items()}
            | {"exclude": list(map(scan, job.exclude))}
        )

    def _pinned(self, scans: list[ScanFile], may_be_gone: bool) -> list[ScanFile]:
        wanted = {text: path if path.exists() else text for text, path in self.named.items()}
        reference = wanted[self.job.reference] if self.job.reference else None
        try:
            pinned = library.pinned_scans(scans, reference, [wanted[text] for text in listed(self.job.fixed)])
            if may_be_gone and (unreadable := [scan.error for scan in pinned if scan.error]):
                raise InputError(unreadable[0])
        except InputError as error:
            if not may_be_gone:
                raise
            self.notes.append(f"{error}; the frame of the last run is kept")
            return []
        return pinned
