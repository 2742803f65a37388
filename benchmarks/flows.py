"""The flow against the command on nclt_loop, with a running server. Whole processes are timed, start-up included."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from prefect_dualreg.demo import NO_TELEMETRY

from .datasets import DATA
from .tables import print_machine, print_table, timed


def _seconds(program: str, *arguments: object) -> float:
    command = [str(Path(sys.executable).with_name(program)), *map(str, arguments)]
    return timed(subprocess.run, command, check=True, capture_output=True)[1]


def main(folder: Path) -> None:
    os.environ.update(NO_TELEMETRY, PREFECT_HOME=str(folder))
    from prefect_dualreg.serving import free_port, local_server

    incoming, job = (
        shutil.copytree(DATA / "scans" / "nclt_loop", folder / "incoming", copy_function=shutil.copyfile),
        folder / "job.yaml",
    )
    incoming.chmod(0o755)
    job.write_text("scans: incoming/*.laz\noutput: registered\nhold_delivered: true\nsettle_seconds: 0\n")
    last = max(incoming.glob("*.laz"))
    with local_server(free_port()) as url:
        os.environ["PREFECT_API_URL"] = url
        times = {"`dualreg align`": _seconds("dualreg", "align", incoming, "-o", folder / "plain")}
        times["the flow, all 91 scans"] = full = _seconds("dualreg-flow", "run", job)
        cache_mb = sum(path.stat().st_size for path in folder.glob("registered/.dualreg/cache/*")) / 1e6
        times["the flow, nothing new"] = _seconds("dualreg-flow", "run", job)
        shutil.rmtree(folder / "registered")
        last.rename(folder / "last")
        _seconds("dualreg-flow", "run", job)
        (folder / "last").rename(last)
        times["the flow, adding the last scan to 90 held"] = _seconds("dualreg-flow", "run", job)
    rows = [
        [label, f"{t:.1f} s", f"{t / times['`dualreg align`']:.2f}×", f"{t / full:.2f}×"] for label, t in times.items()
    ]
    print_table("The flow on nclt_loop", ["run", "time", "of the command", "of a full run"], rows)
    print(f"\nThe cache holds {cache_mb / 91:.1f} MB a scan.")


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
