"""One run of a job, inside a flow: finds its scans, and hands them to the survey driver with Prefect as the runner."""

import logging
from pathlib import Path

from filelock import FileLock, Timeout

from dualreg_cy import InputError
from dualreg_cy.pipeline import interface as library
from dualreg_cy.pipeline.interface import REPORT_HTML, LastRun, ScanFile, SurveyReport
from prefect_dualreg.artifacts import publish_survey
from prefect_dualreg.cache.store import DiskStore
from prefect_dualreg.stage_task import has_retries_left, log, stage_task

from .executors import opened_executor
from .inbox import matching_files, still_being_copied
from .model import Job, listed
from .task_runner import PrefectRunner

OWN_FOLDER = ".dualreg"
GB = 1e9


def run_survey(job: Job, base: Path) -> SurveyReport:
    run = _Run(job, base)
    with library.named_errors(run.output):
        run.own.mkdir(parents=True, exist_ok=True)
    try:
        # The system holds this lock for the process, so it cannot outlive a killed run.
        with FileLock(run.own / "lock", timeout=0):
            try:
                return run.execute()
            finally:
                run.store.trim(job.cache_gb * GB, is_private=job.cache is None)
    except Timeout as error:
        raise InputError(f"{run.output}: another run is still writing to this folder") from error


@stage_task("find scans in")
def _identify(name: str, paths: list[Path]) -> list[ScanFile]:
    scans = library.find_scans(paths)
    if (flaky := [scan.error for scan in scans if scan.may_pass]) and has_retries_left():
        raise OSError(flaky[0])
    log(f"{len(scans)} scans")
    return scans


class _Run:
    def __init__(self, job: Job, base: Path) -> None:
        self.job, self.base = job, base
        self.output = self._path(job.output)
        self.name = job.name or self.output.name
        self.own = self.output / OWN_FOLDER
        self.merged = self._path(job.merge) if job.merge else None
        self.store = DiskStore(self._path(job.cache) if job.cache else self.own / "cache")
        self.named = {text: self._path(text) for text in [*filter(None, [job.reference]), *listed(job.fixed)]}
        self.notes: list[str] = []

    def _path(self, text: str) -> Path:
        return self.base / Path(text).expanduser()

    def execute(self) -> SurveyReport:
        job, state = self.job, library.read_state(self.own / "state.json")
        for folder in (self.output, self.own):
            library.remove_partial_files(folder)
        with opened_executor(job.runner, job.threads) as (executor, width):
            finding = executor.submit(_identify, {"name": self.name, "paths": self._settled_files()})
            scans, runner = finding.result(), PrefectRunner(executor, width, self.store, [finding])
            pinned = self._pinned(scans, may_be_gone=bool(state and state.pinned))
            last = LastRun(state, job.of_pairs, pinned, job.hold_delivered)
            destination = library.destination_for(scans, self.output, job.format, self.merged, job.force, last.stems)
            survey = library.align_scans(scans, pinned, job, runner, last)
            report, plan_view = library.export_survey(survey, destination, runner, self.notes + last.notes(survey))
        for line in report.advice + report.warnings:
            log(line, logging.WARNING)
        log(f"{len(survey.poses)} of {len(scans)} scans placed; see {self.output / REPORT_HTML}")
        publish_survey(self.name, report, plan_view)
        library.write_state(self.own / "state.json", last.next_state(survey, destination.clouds))
        return report

    def _settled_files(self) -> list[Path]:
        patterns = listed(self.job.scans)
        paths = matching_files(patterns, self.base, [self.output, *filter(None, [self.merged])])
        paths += [path for path in self.named.values() if path.is_file()]
        waiting = still_being_copied(paths, self.job.settle_seconds)
        self.notes += [f"{path} is still being copied, and is left for the next run" for path in sorted(waiting)]
        if not (paths := [path for path in paths if path not in waiting]):
            cause = "all are still being copied" if waiting else "no file matches"
            raise InputError(f"{', '.join(patterns)[:200]} in {self.base}: no scans: {cause}")
        return paths

    def _pinned(self, scans: list[ScanFile], may_be_gone: bool) -> list[ScanFile]:
        try:
            return library.pinned_scans(
                scans, None, [path if path.exists() else text for text, path in self.named.items()]
            )
        except InputError as error:
            if not may_be_gone:
                raise
            self.notes.append(f"{error}; the frame of the last run is kept")
            return []
