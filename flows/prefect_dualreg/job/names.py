"""What a job is called in Prefect. Job files at many sites have the same name."""

import re
from pathlib import Path

from prefect_dualreg.run_names import tag_of

from .model import Job


def deployment_names(job_file: Path, job: Job) -> tuple[str, str]:
    """Returns the job's plain name, and the one to take if another job has that."""
    plain, whole = job.name or _dashed(job_file.stem), job_file.resolve()
    return plain, f"{plain}-{_dashed(whole.parent.name)}-{tag_of(str(whole))}"


def job_name(job_file: Path, job: Job, deployment: str | None) -> str:
    """Returns the name that the job's runs and artifacts take."""
    own = deployment_names(job_file, job)[1]
    return own if deployment == own else job.name or job_file.stem


def _dashed(text: str) -> str:
    return re.sub(r"[\W_]", "-", text)
