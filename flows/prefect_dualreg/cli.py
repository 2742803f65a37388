"""The `dualreg-flow` command."""

import gc
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dualreg_cy.cli.arguments import STATUSES
from dualreg_cy.cli.running import DONE, NOT_GOOD, run


def main(argv: list[str] | None = None) -> int:
    parser = ArgumentParser(
        prog="dualreg-flow", description="Runs a survey job as a Prefect flow.", epilog=STATUSES, allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in (("run", "Run a job once. Needs no server."), ("serve", "Serve a job on its schedule.")):
        commands.add_parser(name, help=summary, description=summary).add_argument("job", metavar="JOB.yaml", type=Path)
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
    with _importing():
        from .job.model import read_job

        job = read_job(job_file)  # before any server is started

        from .console import quieten_console
        from .flows import NotGoodError, run_job
        from .serving.schedule import serve
        from .serving.server import patient_temporary_server, require_reachable_server

    quieten_console()
    require_reachable_server()
    if command == "serve":
        serve(job_file, job)
        return DONE
    try:
        with patient_temporary_server():
            run_job(job_file.absolute())
    except NotGoodError as error:
        print(f"dualreg-flow: {error}", file=sys.stderr)
        return NOT_GOOD
    return DONE


if __name__ == "__main__":
    raise SystemExit(main())
