"""One run of a job, inside a flow: does what is new, and leaves the rest."""

import logging
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from dualreg_cy.core.errors import InputError
from dualreg_cy.io.atomic import remove_partial_files
from dualreg_cy.io.reading import named_errors
from dualreg_cy.pipeline import align as surveying
from dualreg_cy.pipeline import export as delivery
from dualreg_cy.pipeline.align import Survey
from dualreg_cy.pipeline.datum import Datum, datum_of, pinned_scans
from dualreg_cy.pipeline.scan_files import ScanFile, in_content_order
from dualreg_cy.report.models import SurveyReport
from prefect_dualreg.artifacts import publish_survey
from prefect_dualreg.batches import TaskWorkers
from prefect_dualreg.cache.store import Store
from prefect_dualreg.conventions import Future, log, quoted_parameters
from prefect_dualreg.preparation import prepare_scans
from prefect_dualreg.runners import Runner, opened_runner
from prefect_dualreg.state import State, read_state, write_state
from prefect_dualreg.survey_tasks import Delivery, Inbox, export_cloud, identify

from .inbox import matching_files, still_being_copied
from .model import Job, listed

OWN_FOLDER = ".dualreg"
GB = 1e9


def run_survey(job: Job, base: Path) -> SurveyReport:
    run = _Run(job, base)
    with named_errors(run.output):
        run.own.mkdir(parents=True, exist_ok=True)
    try:
        # The system holds this lock for the process, so it cannot outlive a killed run.
        with FileLock(run.own / "lock", timeout=0), opened_runner(job.runner, job.threads) as runner:
            try:
                return run.execute(runner)
            finally:
                run.store.trim(job.cache_gb * GB, is_private=job.cache is None)
    except Timeout as error:
        raise InputError(f"{run.output}: another run is still writing to this folder") from error


class _Run:
    def __init__(self, job: Job, base: Path) -> None:
        self.job, self.base = job, base
        self.output = self._path(job.output)
        self.own = self.output / OWN_FOLDER
        self.merged = self._path(job.merge) if job.merge else None
        self.store = Store(self._path(job.cache) if job.cache else self.own / "cache")
        self.notes: list[str] = []

    def _path(self, text: str) -> Path:
        return self.base / Path(text).expanduser()

    def execute(self, runner: Runner) -> SurveyReport:
        for folder in (self.output, self.own):
            remove_partial_files(folder)
        state = read_state(self.own / "state.json")
        scans, pinned = self._find(state)
        outputs = delivery.survey_outputs(
            scans, self.output, self.job.format, self.merged, state.stems if state else None
        )
        pinned_keys = [scan.key for scan in pinned]
        # Results carry over while the settings are the same, and the frame while the scans that define it are.
        same_work = state if state and state.settings == self.job.settings else None
        same_frame = state if state and pinned_keys in (state.pinned, []) else None
        plan = same_work.plan if same_work and any(scan.key in same_work.scans for scan in scans) else None
        prepared = prepare_scans(runner, self.store, scans, pinned, plan, self.job.voxel_size)
        cards, upstream = prepared.cards, prepared.last_tasks
        usable = in_content_order(scans, cards)
        present = {scan.key for scan in usable}
        unchanged = bool(same_work and same_frame and present == set(same_work.scans))
        datum = self._datum(same_frame, usable, self.job.hold_delivered) or datum_of(pinned, cards)
        if state and not same_frame:
            self.notes.append(
                "the reference or fixed scans have changed, so the frame is theirs and not the last run's"
            )
        workers = TaskWorkers(
            runner,
            {n: prepared.refs[scan.name] for n, scan in enumerate(usable)},
            self.job.settings,
            {n: upstream[s.name] for n, s in enumerate(usable) if s.name in upstream},
        )
        survey = surveying.adjust(
            scans,
            cards,
            prepared.failures,
            self._datum(same_frame, usable, hold_all=True) if unchanged else datum,
            prepared.plan,
            self.job.settings,
            workers,
            1,
            same_work.tried if same_work else (),
            same_work.settled(present) if same_work else (),
        )
        if unchanged and datum:  # all were held only so that nothing is rewritten for a change in the last digit
            survey = replace(survey, _details=replace(survey._details, datum=datum))
        gone = sorted(state.stems.keys() - outputs.keys()) if state else []
        self.notes += [
            f"{name} is no longer among the scans; its registered cloud was left where it is" for name in gone
        ]
        report = self._deliver(runner, survey, outputs, workers.latest)
        write_state(
            self.own / "state.json",
            State.after(survey, pinned_keys or (same_frame.pinned if same_frame else []), outputs),
        )
        return report

    def _find(self, state: State | None) -> tuple[list[ScanFile], list[ScanFile]]:
        job = self.job
        named = {text: self._path(text) for text in [*filter(None, [job.reference]), *listed(job.fixed)]}
        paths = matching_files(listed(job.scans), self.base, [self.output, *filter(None, [self.merged])])
        paths += [path for path in named.values() if path.is_file()]
        waiting = still_being_copied(paths, job.settle_seconds)
        self.notes += [f"{path} is still being copied, and is left for the next run" for path in sorted(waiting)]
        if not (paths := [path for path in paths if path not in waiting]):
            cause = "all are still being copied" if waiting else "no file matches"
            raise InputError(f"{', '.join(listed(job.scans))[:200]} in {self.base}: no scans: {cause}")
        scans = identify(**quoted_parameters(identify, Inbox(job.name or self.output.name, paths)))
        wanted = [path if path.exists() else text for text, path in named.items()]
        try:
            return scans, pinned_scans(scans, None, wanted)
        except InputError as error:
            if not (state and state.pinned):
                raise
            self.notes.append(f"{error}; the frame of the last run is kept")
            return scans, []

    def _datum(self, state: State | None, usable: list[ScanFile], hold_all: bool) -> Datum | None:
        datum = state.datum(usable, hold_all) if state else None
        if state and not datum:
            self.notes.append("no scan of the last run is left, so the frame is a new one")
        return datum

    def _deliver(
        self, runner: Runner, survey: Survey, outputs: dict[str, Path], adjusted: list[Future]
    ) -> SurveyReport:
        georeference, keys = survey._details.datum.georeference, {scan.name: scan.key for scan in survey._details.scans}
        placed = {name: (keys[name], one) for name, one in delivery.placed_scans(survey, self.job.force).items()}
        wanted = [Delivery(self.store, outputs[name], [one], georeference) for name, one in placed.items()]
        if self.merged:
            trusted = [one for name, one in placed.items() if name in survey.poses]
            wanted.append(Delivery(self.store, self.merged, trusted, georeference, merged=True))
        missing = []
        for one in wanted:
            if (notes := one.warnings_if_intact()) is None:
                missing.append(one)
            self.notes += notes or []
        self.notes += _export(runner, missing, adjusted)
        report, plan_view = delivery.write_survey_reports(
            survey, self.output, outputs, self.merged, self.job.force, self.notes
        )
        for line in report.advice + report.warnings:
            log(line, logging.WARNING)
        log(
            f"{len(survey.poses)} of {len(keys)} scans placed, {len(missing)} clouds written; "
            f"see {self.output / delivery.REPORT_HTML}"
        )
        publish_survey(self.job.name or self.output.name, report, plan_view)
        return report


def _export(runner: Runner, deliveries: list[Delivery], adjusted: list[Future]) -> list[str]:
    """Returns the warnings. All outputs get their chance before the first failure ends the run."""
    single = [one for one in deliveries if not one.merged]
    with runner.for_scans([placed.path for one in single for _, placed in one.scans]) as each:
        futures = [each.submit(export_cloud, one, adjusted) for one in single]
        for future in futures:
            future.wait()
    futures += [runner.submit(export_cloud, one, adjusted) for one in deliveries if one.merged]
    for future in futures[len(single) :]:
        future.wait()
    return [note for future in futures for note in future.result()]
