"""The flows. Each returns its report, or fails with NotGoodError once it has written all that it can."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import deployment, flow_run
from prefect.states import Cancelled, Failed

from dualreg_cy import InputError
from dualreg_cy.api.keywords import taking
from dualreg_cy.core.options import LoadOptions, PairOptions, RegisterOptions
from dualreg_cy.core.text import counted, listed, printable
from dualreg_cy.delivery.pair import check_pair_outputs
from dualreg_cy.io.matrix import read_matrix
from dualreg_cy.report.models import PairReport, SurveyReport

from . import tasks
from .artifacts import publish_pair
from .console import quieten_console_if_served
from .job.lock import FolderBusyError
from .job.model import Job, JobOptions, read_job
from .job.names import job_name
from .job.run import run_survey

MAX_NAMES_IN_MESSAGE = 10


class NotGoodError(Exception):
    """A pair is not good, a scan is unplaced, or the tolerance is not met. `report` says why.

    Example:
        try:
            run_job("job.yaml")
        except NotGoodError as error:
            print(error.report.advice)
    """

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(printable(message))
        self.report = report


def _failed(state_name: str, message: str, report: PairReport | SurveyReport) -> Any:
    return Failed(name=state_name, message=printable(message), data=NotGoodError(message, report))


def _outcome(job: Job, base: Path) -> Any:
    """Runs a job, and returns its report or the state that the flow run is to end in."""
    try:
        report = run_survey(job, base)
    except FolderBusyError as error:
        if flow_run.parent_flow_run_id or not deployment.id:
            raise
        return Cancelled(message=printable(error))  # a schedule that catches up with a long run is no failure
    if names := [scan.name for scan in report.scans if not scan.placed]:
        message = f"{counted(len(names), 'scan')} unplaced: {listed(names, MAX_NAMES_IN_MESSAGE)}"
        return _failed("Unplaced", message, report)
    if reasons := [scan.reason for scan in report.scans if scan.reason]:  # of held scans, whose clouds stay
        return _failed("Unplaced", listed(reasons, MAX_NAMES_IN_MESSAGE), report)
    if report.accuracy.passed is False:
        return _failed("OutOfTolerance", next(one.text for one in report.findings if one.kind == "tolerance"), report)
    return report


def _run_name() -> str:
    given = flow_run.parameters
    if "job_file" in given:
        with suppress(InputError, OSError):  # the run itself will say what is wrong
            job_file = Path(given["job_file"])
            return printable(job_name(job_file, read_job(job_file), deployment.name))
    subjects = ("source", "target") if "source" in given else ("job_file", "output")
    return printable(" onto ".join(Path(str(given[key])).name for key in subjects if key in given)) or "survey"


# `taking` checks the parameters, and takes more spellings than their types say.
@flow(name="register-pair", flow_run_name=_run_name, validate_parameters=False)
@taking(
    RegisterOptions,
    "source target output voxel_size initial level seed threads html force cache unit crs title max_move scale",
    is_flow=True,
)
def register_pair(
    source: Path,
    target: Path,
    output: Path | None = None,
    initial: Any = None,
    html: Path | None = None,
    force: bool = False,
    cache: Path | None = None,
    matches: Any = None,
    *,
    options: RegisterOptions,
) -> PairReport:
    """Registers `source` onto `target` with the six tasks.

    Args:
        source: The file to move.
        target: The file that gives the frame and the CRS.
        output: As for the task `export`, and so are `html` and `force`.
        initial: A 4×4 matrix to try, or a file that holds one.
        cache: As for the task `load`.
        matches: `dualreg_cy.Matches` of your own, whose poses compete with those that are found.

    Returns:
        The pair's report. If the verdict is not good, the run ends in the state NotGood and raises `NotGoodError`.

    Example:
        report = register_pair("source.laz", "target.laz", "registered.laz")
    """
    check_pair_outputs([source, target], output, html)
    if isinstance(initial, str | Path):
        initial = read_matrix(initial, accept_any_verdict=True)
    reading = vars(options.only(LoadOptions))
    loaded = [tasks.load(source, cache, **reading | {"crs": None}), tasks.load(target, cache, **reading)]
    thinned = [tasks.downsample(scan, partner, options.voxel_size) for scan, partner in (loaded, loaded[::-1])]
    described = [tasks.features(tasks.normals(scan)) for scan in thinned]
    pair = tasks.register(*described, initial, matches=matches, **vars(options.only(PairOptions)))
    report = tasks.export(pair, output, html, force, options.title)
    publish_pair(report)
    if report.verdict == "good" or (force and report.transform):
        return report
    return _failed("NotGood", f"{report.verdict}: {'; '.join(report.reasons)}", report)


@flow(name="align-survey", flow_run_name=_run_name, validate_parameters=False)
@taking(
    JobOptions,
    "scans output reference fixed format merge voxel_size level seed hold_delivered settle_seconds runner threads "
    "cache cache_gb force in_order unit crs control check picks tolerance forbid link exclude title max_move",
    is_flow=True,
)
def align_survey(*, options: JobOptions) -> SurveyReport:
    """Aligns scans into `output` as a job does, doing only what is new. Paths are relative to the working folder.

    Args:

    Returns:
        The survey's report. If a scan is unplaced, the run ends in the state Unplaced and raises `NotGoodError`.
        So it does in the state OutOfTolerance, if all are placed but the tolerance is not met.

    Example:
        report = align_survey(scans=["incoming"], output="registered", hold_delivered=True)
    """
    return _outcome(Job(**vars(options)), Path.cwd())


@flow(name="dualreg-job", flow_run_name=_run_name)
def run_job(job_file: Path) -> SurveyReport:
    """Runs a job file, read afresh each time.

    Args:
        job_file: A YAML file, as in docs/flows.md. Deployments need its absolute path.

    Returns:
        As `align_survey`.

    Example:
        report = run_job("site-a/job.yaml")
    """
    quieten_console_if_served()
    job = read_job(job_file)
    return _outcome(replace(job, name=job_name(job_file, job, deployment.name)), job_file.absolute().parent)
