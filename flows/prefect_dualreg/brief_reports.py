"""Tells the server of finished tasks, many in one request. Prefect's own queues spend a millisecond on each item."""

import logging
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID, uuid4

from prefect import get_client
from prefect.runtime import flow_run
from prefect.settings import get_current_settings

from .conventions import log

TASK_LOGGER = "prefect.task_runs"


@dataclass(frozen=True)
class Finished:
    run_id: UUID
    name: str
    task_key: str
    upstream: list[UUID]
    start: datetime
    end: datetime
    lines: list[tuple[datetime, str]]  # its routine log


def report(finished: list[Finished]) -> None:
    """The work is done and cached, so a server that cannot be told does not fail the run."""
    parent = {
        "prefect.resource.id": f"prefect.flow-run.{flow_run.get_id()}",
        "prefect.resource.role": "flow-run",
        "prefect.resource.name": flow_run.get_name(),
    }
    lines, attempt = _log_lines(finished), flow_run.get_run_count()
    try:
        with get_client(sync_client=True) as client:
            client.request("POST", "/events", json=[_completed_event(one, parent, attempt) for one in finished])
            if lines:
                client.create_logs(lines)
    except Exception as error:
        log(f"finished tasks may be missing from Prefect's UI: {error}", logging.WARNING)


def _completed_event(task: Finished, parent: dict[str, Any], flow_attempt: int) -> dict[str, Any]:
    """The server makes a task run of such an event, as it does of the engine's."""
    return {
        "id": str(uuid4()),
        "occurred": task.end.isoformat(),
        "event": "prefect.task-run.Completed",
        "resource": {
            "prefect.resource.id": f"prefect.task-run.{task.run_id}",
            "prefect.resource.name": task.name,
            "prefect.state-name": "Completed",
            "prefect.state-type": "COMPLETED",
            "prefect.orchestration": "client",
        },
        "related": [parent],
        "payload": {
            "validated_state": {"type": "COMPLETED", "name": "Completed"},
            "task_run": {
                "name": task.name,
                "task_key": task.task_key,
                "dynamic_key": str(task.run_id),
                "task_inputs": {"wait_for": [{"input_type": "task_run", "id": str(one)} for one in task.upstream]},
                "run_count": 1,
                "flow_run_run_count": flow_attempt,
                "expected_start_time": task.start.isoformat(),
                "start_time": task.start.isoformat(),
                "end_time": task.end.isoformat(),
                "total_run_time": (task.end - task.start).total_seconds(),
            },
        },
    }


def _log_lines(finished: list[Finished]) -> list[dict[str, Any]]:
    if not (
        get_current_settings().logging.to_api.enabled and logging.getLogger(TASK_LOGGER).isEnabledFor(logging.INFO)
    ):
        return []
    shared = {"name": TASK_LOGGER, "level": logging.INFO, "flow_run_id": flow_run.get_id()}
    return [
        shared | {"task_run_id": str(task.run_id), "timestamp": time.isoformat(), "message": message}
        for task in finished
        for time, message in task.lines
    ]
