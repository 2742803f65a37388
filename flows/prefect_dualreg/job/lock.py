"""One run at a time in an output folder, and what is left to tidy in Prefect when a run was killed.

Prefect's concurrency limits cannot do this: one that was taken when the power failed is never given back.
The system holds a file's lock for its process, so it ends with it.
"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID

from filelock import FileLock, Timeout
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.exceptions import ObjectNotFound
from prefect.runtime import flow_run
from prefect.states import Cancelled, Crashed

from dualreg_cy import InputError
from dualreg_cy.delivery.record import OWN_FOLDER
from dualreg_cy.delivery.staging import own_folder
from dualreg_cy.io.reading import named_errors
from prefect_dualreg.stage_task import log

UNDER_WAY = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]


class FolderBusyError(InputError):
    pass


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    with ExitStack() as held:
        try:
            with named_errors(output):
                held.enter_context(FileLock(own_folder(output) / "lock", timeout=0))
        except Timeout as error:
            raise FolderBusyError(f"{output}: another run is still writing to this folder") from error
        yield


@contextmanager
def only_run_in(output: Path) -> Iterator[None]:
    """Holds the folder for this flow run, and notes the run's id there, so that the next can tell if it was killed."""
    holder = output / OWN_FOLDER / "running"
    with _locked(output), get_client(sync_client=True) as client:
        this = client.read_flow_run(UUID(str(flow_run.id)))
        with suppress(FileNotFoundError, ValueError, ObjectNotFound):  # it may have had another server
            if (last := client.read_flow_run(UUID(holder.read_text("utf-8")))).id != this.id:
                _mark_crashed(last)
        holder.write_text(str(this.id), "utf-8")
        try:
            _cancel_missed_runs(this)
            yield
        finally:
            holder.unlink(missing_ok=True)


def mark_dead_runs(deployment_id: UUID, job_file: Path, output: Path) -> None:
    """Marks a deployment's unfinished runs as crashed, before it is served. If the folder is free, none is alive."""
    # An output on a share that is not back yet must not be created here, nor stop the schedule.
    with suppress(InputError, OSError), ExitStack() as held:
        if (output / OWN_FOLDER).is_dir():
            held.enter_context(_locked(output))
        for run in _runs(deployment_id, UNDER_WAY):
            if Path(run.parameters.get("job_file", "")).resolve() == job_file.resolve():
                _mark_crashed(run)


def _mark_crashed(run: FlowRun) -> None:
    if run.state_type in UNDER_WAY:
        with get_client(sync_client=True) as client:
            client.set_flow_run_state(run.id, Crashed(message="Its process was killed, or lost power."), force=True)
        log(f"the run {run.id} never ended, and is now marked as crashed", logging.WARNING)


def _cancel_missed_runs(this: FlowRun) -> None:
    """Cancels the scheduled runs that are overdue, since this run takes in every scan and leaves them nothing to do."""
    if this.deployment_id is None:
        return
    overdue = {"next_scheduled_start_time": {"before_": datetime.now(UTC)}}
    with get_client(sync_client=True) as client:
        for run in _runs(this.deployment_id, [StateType.SCHEDULED], **overdue):
            if run.auto_scheduled and run.parameters == this.parameters:
                client.set_flow_run_state(run.id, Cancelled(message=f"It was missed; the run {this.id} does its work."))


def _runs(deployment_id: UUID, types: list[StateType], **more: object) -> list[FlowRun]:
    wanted = {"deployment_id": {"any_": [deployment_id]}, "state": {"type": {"any_": types}}, **more}
    found: list[FlowRun] = []
    with get_client(sync_client=True) as client:
        while page := client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted), offset=len(found)):
            found += page
    return found
