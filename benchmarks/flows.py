"""The flow against the command on nclt_loop, with a running server. Whole processes are timed, start-up included."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

from prefect_dualreg.demo import NO_TELEMETRY
from prefect_dualreg.serving.server import free_port, local_server, running_server

from .datasets import DATA
from .tables import print_table, run_parts, timed

ROUNDS = 3
COMMAND, FULL = "`dualreg align`", "the flow"


def _seconds(program: str, *arguments: object) -> float:
    command = [str(Path(sys.executable).with_name(program)), *map(str, arguments)]
    return timed(subprocess.run, command, check=True, capture_output=True)[1]


class Site:
    def __init__(self, folder: Path, scans: list[Path]) -> None:
        self.incoming, self.output, self.job = folder / "incoming", folder / "registered", folder / "job.yaml"
        self.incoming.mkdir()
        self.scans = [Path(shutil.copyfile(scan, self.incoming / scan.name)) for scan in scans]

    def command_seconds(self) -> float:
        shutil.rmtree(self.output, ignore_errors=True)
        return _seconds("dualreg", "align", self.incoming, "-o", self.output)

    def flow_seconds(self, runner: str = "threads") -> float:
        keys = "scans: incoming/*.laz\noutput: registered\nhold_delivered: true\nsettle_seconds: 0\n"
        self.job.write_text(f"{keys}runner: {runner}\n")
        return _seconds("dualreg-flow", "run", self.job)

    def full_flow_seconds(self, runner: str = "threads") -> float:
        shutil.rmtree(self.output, ignore_errors=True)
        return self.flow_seconds(runner)

    def last_scan_seconds(self) -> float:
        aside = self.scans[-1].rename(self.job.with_name("aside"))
        shutil.rmtree(self.output)
        self._flow_leaving_out()
        aside.rename(self.scans[-1])
        seconds = timed(self._flow_leaving_out)[1]
        if not (self.output / self.scans[-1].name).exists():
            raise RuntimeError("the last scan was not placed")
        return seconds

    def _flow_leaving_out(self) -> None:
        """With its loop open, the survey may leave a scan out, and the job then exits with 1."""
        with suppress(subprocess.CalledProcessError):
            self.flow_seconds()
        if not (self.output / "report.json").exists():
            raise RuntimeError("the job failed")


@contextmanager
def served(server: Callable[[int], AbstractContextManager[str]], home: str) -> Iterator[None]:
    with patch.dict(os.environ, NO_TELEMETRY, PREFECT_HOME=home), server(free_port()) as url:
        os.environ["PREFECT_API_URL"] = url
        yield


@contextmanager
def _served_site(server: Callable[[int], AbstractContextManager[str]]) -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder, served(server, folder):
        yield Site(Path(folder), sorted((DATA / "scans" / "nclt_loop").glob("*.laz")))


def print_rounds(title: str, rounds: list[dict[str, float]], base: str, row_of_base: Callable[[int], int]) -> None:
    labels, rows = list(rounds[0]), []
    for row, label in enumerate(labels):
        each = [times[label] / times[labels[row_of_base(row)]] for times in rounds]
        ratio = f"{median(each):.2f}× ({min(each):.2f} to {max(each):.2f})" if row else ""
        rows.append([label, f"{median(times[label] for times in rounds):.1f} s", ratio])
    print_table(f"{title}: medians of {len(rounds)} rounds", ["run", "time", f"over {base}"], rows)


def own_server() -> None:
    with _served_site(local_server) as site:
        rounds = [
            {
                COMMAND: site.command_seconds(),
                "the flow on local Dask": site.full_flow_seconds("dask"),
                FULL: site.full_flow_seconds(),
                "nothing new": site.flow_seconds(),
                "adding the last scan to the others, held": site.last_scan_seconds(),
            }
            for _ in range(ROUNDS)
        ]
        cache_mb = sum(path.stat().st_size for path in site.output.glob(".dualreg/cache/*")) / 1e6
    print_rounds("With a server as `dualreg-flow serve` starts it", rounds, "the command", lambda _: 0)
    print(f"\nThe cache holds {cache_mb / len(site.scans):.1f} MB a scan.")


def plain_server() -> None:
    with _served_site(partial(running_server, ["-m", "prefect"])) as site:
        rounds = [{COMMAND: site.command_seconds(), FULL: site.full_flow_seconds()} for _ in range(ROUNDS)]
    print_rounds("With `prefect server start`", rounds, "the command", lambda _: 0)


if __name__ == "__main__":
    run_parts(own_server, plain_server)
