"""The `dualreg-flow` command."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dualreg_cy import __version__
from dualreg_cy.cli.parsing import Parser
from dualreg_cy.cli.running import DONE, NOT_GOOD, run

JOB_FILE = """\
A job file is YAML. It needs only the first two of these keys, and its paths are
relative to itself. Each option of `dualreg align` is a key, with _ for -, and
--voxel is voxel_size. A run does only what is new since the last.

  scans: incoming/*.laz   # patterns, files or folders
  output: registered      # for the clouds, the reports and the job's state
  title: Bridge 14
  control: control.csv
  check: [S2, B4]
  tolerance: 0.01
  hold_delivered: true    # scans of earlier runs stay exactly where they are
  schedule: {cron: '0 2 * * *', timezone: Europe/Zurich}   # for serve"""


def main(argv: list[str] | None = None) -> int:
    examples = ["dualreg-flow run site-a/job.yaml", "dualreg-flow serve site-a/job.yaml"]
    parser = Parser(
        prog="dualreg-flow", description="Runs a survey job as a Prefect flow.", examples=examples, notes=JOB_FILE
    )
    parser.add_argument("--version", action="version", version=f"dualreg-flow {__version__}")
    for name, summary in (("run", "Run a job once. Needs no server."), ("serve", "Serve a job on its schedule.")):
        own = f"dualreg-flow {name} site-a/job.yaml"
        on_server = f"PREFECT_API_URL=http://127.0.0.1:4200/api {own}"
        command = parser.add_command(name, summary, own, on_server, notes=JOB_FILE)
        command.add_argument("job", metavar="JOB.yaml", type=Path, help="the job file")
    given = parser.parse_args(argv)
    return run("dualreg-flow", lambda: _execute(given.command, given.job))


@contextmanager
def _importing() -> Iterator[None]:
    """Prefect's modules hold many objects and no garbage, so the collector need not search them, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _execute(command: str, job_file: Path) -> int:
    if "PREFECT_SERVER_ANALYTICS_ENABLED" not in os.environ:
        os.environ.setdefault("DO_NOT_TRACK", "1")  # or Prefect reports that it was imported, before any server is up
    with _importing():
        from .job.model import read_job

        job = read_job(job_file)  # before any server is started

        from .console import quieten_console
        from .flows import NotGoodError, run_job
        from .serving.schedule import serve
        from .serving.server import require_reachable_server, temporary_server

    quieten_console()
    require_reachable_server()
    if command == "serve":
        serve(job_file, job)
        return DONE
    try:
        with temporary_server():
            run_job(job_file.absolute())
    except NotGoodError as error:
        print(f"dualreg-flow: {error}", file=sys.stderr)
        return NOT_GOOD
    return DONE


if __name__ == "__main__":
    raise SystemExit(main())
