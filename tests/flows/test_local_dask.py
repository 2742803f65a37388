"""A job's own cluster decodes a dense scan once, as threads do."""

from pathlib import Path

from prefect import task

from dualreg_cy.steps.step import Step
from prefect_dualreg.job.executors import opened_executor
from prefect_dualreg.job.task_runner import Batch


def test_a_file_returns_to_the_worker_that_keeps_its_points(server):
    @task
    def where(batch):
        from distributed import get_worker

        from dualreg_cy.io.las.decoded import decoded_copies

        return get_worker().name, decoded_copies() is not None

    with opened_executor("dask", 2) as (executor, width):
        found = []
        for name in "abbaab":
            batch = Batch([Step("load", name, name, str, rough_seconds=5)], None, {name: Path(name)})
            found.append(executor.submit(where, {"batch": batch}).result())
    assert found == [("ab".index(name) % width, True) for name in "abbaab"]
