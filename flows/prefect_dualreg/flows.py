"""The flows. Each returns its report, or fails with NotGoodError once it has written all that it can."""

from pathlib import Path
from typing import Any, Literal

from prefect import flow
from prefect.states import Failed

from dualreg_cy.core.validation import checked
from dualreg_cy.io.matrix import read_matrix
from dualreg_cy.pipeline.export import check_pair_outputs
from dualreg_cy.report.models import PairReport, SurveyReport
from dualreg_cy.report.text import counted, printable

from . import tasks
from .artifacts import publish_pair
from .job.model import DEFAULT_CACHE_GB, DEFAULT_SETTLE_SECONDS, Job, read_job
from .job.run import run_survey

MAX_NAMES_IN_MESSAGE = 10


class NotGoodError(Exception):
    """A pair is not good, or a scan is unplaced. `report` says why."""

    def __init__(self, message: str, report: Any = None) -> None:
        super().__init__(printable(message))
        self.report = report


def _failed(state_name: str, message: str, report: PairReport | SurveyReport) -> Any:
    return Failed(name=state_name, message=printable(message), data=NotGoodError(message, report))


def _outcome(report: SurveyReport) -> Any:
    if names := [scan.name for scan in report.scans if not scan.placed]:
        return _failed(
            "Unplaced", f"{counted(len(names), 'scan')} unplaced: {', '.join(names[:MAX_NAMES_IN_MESSAGE])}", report
        )
    return report


@flow(name="register-pair")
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
) -> PairReport:
    """Registers `source` onto `target`. `initial` is a 4×4 matrix, or a file that holds one."""
    check_pair_outputs([source, target], output, html)
    if isinstance(initial, str | Path):
        initial = read_matrix(initial, accept_any_verdict=True)
    loaded = [tasks.load(path, cache, threads) for path in (source, target)]
    thinned = [tasks.downsample(scan, partner, voxel_size) for scan, partner in (loaded, loaded[::-1])]
    described = [tasks.features(tasks.normals(scan)) for scan in thinned]
    pair = tasks.register(described[0], described[1], initial, level, seed, voxel_size)
    report = tasks.export(pair, output, html, force)
    publish_pair(report)
    if report.verdict == "good" or (force and report.transform):
        return report
    return _failed("NotGood", f"{report.verdict}: {'; '.join(report.reasons)}", report)


@flow(name="align-survey")
def align_survey(
    scans: list[Path] | Path,
    output: Path,
    reference: Path | None = None,
    fixed: list[Path] | None = None,
    format: Literal["laz", "las", "ply"] = "laz",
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
) -> SurveyReport:
    """Aligns scans (files, folders or patterns) into `output`, doing only what is new. Arguments are a job file's."""
    given = {name: _as_text(value) for name, value in locals().items() if value is not None}
    return _outcome(run_survey(checked(Job, given), Path.cwd()))


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return str(value) if isinstance(value, Path) else value


@flow(name="dualreg-job")
def run_job(job_file: Path) -> SurveyReport:
    """Runs a job file, read afresh each time. Deployments need its absolute path."""
    job = read_job(job_file)
    return _outcome(run_survey(job.model_copy(update={"name": job.name or job_file.stem}), job_file.absolute().parent))
