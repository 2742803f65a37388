"""The flows. Each returns its report, or fails with NotGoodError once it has written all that it can."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.runtime import deployment, flow_run
from prefect.states import Cancelled, Failed

from dualreg_cy import InputError
from dualreg_cy.pipeline.interface import (
    PairReport,
    SurveyReport,
    as_text,
    check_pair_outputs,
    checked,
    counted,
    printable,
    read_matrix,
)

from . import tasks
from .artifacts import publish_pair
from .console import quieten_console_if_served
from .job.lock import FolderBusyError
from .job.model import DEFAULT_CACHE_GB, DEFAULT_SETTLE_SECONDS, Job, read_job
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
    try:
        report = run_survey(job, base)
    except FolderBusyError as error:
        if flow_run.parent_flow_run_id or not deployment.id:
            raise
        return Cancelled(message=printable(error))  # a schedule that catches up with a long run is no failure
    if names := [scan.name for scan in report.scans if not scan.placed]:
        return _failed(
            "Unplaced", f"{counted(len(names), 'scan')} unplaced: {', '.join(names[:MAX_NAMES_IN_MESSAGE])}", report
        )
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
    return printable(" onto ".join(Path(given[key]).name for key in subjects if key in given)) or "survey"


@flow(name="register-pair", flow_run_name=_run_name)
def register_pair(
    source: Path,
    target: Path,
    output: Path | None = None,
    voxel_size: float | None = None,
    initial: Any = None,
    level: bool = False,
    seed: int = 0,
    threads: int | None = None,
    html: Path | None = None,
    force: bool = False,
    cache: Path | None = None,
    unit: str | None = None,
    crs: str | None = None,
    title: str | None = None,
    max_move: float | None = None,
    scale: bool = False,
) -> PairReport:
    """Registers `source` onto `target` with the six tasks.

    Args:
        source, target: The two files.
        output, html, force, title: As for the task `export`.
        voxel_size, level, seed, max_move, scale: As for the task `register`. Lengths are in metres if a file declares
            its unit.
        initial: A 4×4 matrix to try, or a file that holds one.
        threads, cache, unit, crs: As for the task `load`. `crs` is given to the target.

    Returns:
        The pair's report. If the verdict is not good, the run ends in the state NotGood and raises `NotGoodError`.

    Example:
        report = register_pair("source.laz", "target.laz", "registered.laz")
    """
    check_pair_outputs([source, target], output, html)
    if isinstance(initial, str | Path):
        initial = read_matrix(initial, accept_any_verdict=True)
    loaded = [tasks.load(source, cache, threads, unit), tasks.load(target, cache, threads, unit, crs)]
    thinned = [tasks.downsample(scan, partner, voxel_size) for scan, partner in (loaded, loaded[::-1])]
    described = [tasks.features(tasks.normals(scan)) for scan in thinned]
    pair = tasks.register(described[0], described[1], initial, level, seed, voxel_size, max_move, scale)
    report = tasks.export(pair, output, html, force, title)
    publish_pair(report)
    if report.verdict == "good" or (force and report.transform):
        return report
    return _failed("NotGood", f"{report.verdict}: {'; '.join(report.reasons)}", report)


@flow(name="align-survey", flow_run_name=_run_name)
def align_survey(
    scans: list[Path] | Path,
    output: Path,
    reference: Path | None = None,
    fixed: list[Path] | None = None,
    format: str = "laz",
    merge: Path | None = None,
    voxel_size: float | None = None,
    level: bool = False,
    seed: int = 0,
    hold_delivered: bool = False,
    settle_seconds: float = DEFAULT_SETTLE_SECONDS,
    runner: str = "threads",
    threads: int | None = None,
    cache: Path | None = None,
    cache_gb: float = DEFAULT_CACHE_GB,
    force: bool = False,
    in_order: bool = False,
    unit: str | None = None,
    crs: str | None = None,
    control: Path | None = None,
    check: list[str] | None = None,
    picks: Path | None = None,
    tolerance: float | None = None,
    forbid: list[tuple[Path, Path]] | None = None,
    link: list[tuple[Path, Path]] | None = None,
    exclude: list[Path] | None = None,
    title: str | None = None,
    max_move: float | None = None,
) -> SurveyReport:
    """Aligns scans (files, folders or patterns) into `output`, doing only what is new.

    Args:
        The keys of a job file, which docs/flows.md lists. Paths are relative to the working folder.

    Returns:
        The survey's report. If a scan is unplaced, the run ends in the state Unplaced and raises `NotGoodError`.
        So it does in the state OutOfTolerance, if all are placed but the tolerance is not met.

    Example:
        report = align_survey(scans=["incoming"], output="registered", hold_delivered=True)
    """
    given = {name: as_text(value) for name, value in locals().items() if value is not None}
    return _outcome(checked(Job, given), Path.cwd())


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
    named = job.model_copy(update={"name": job_name(job_file, job, deployment.name)})
    return _outcome(named, job_file.absolute().parent)
