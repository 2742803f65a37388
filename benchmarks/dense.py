"""A survey of eight dense scans, from files to files, against the time to read and write them."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from prefect_dualreg.serving.server import local_server

from .buildings import KEPT_SITES, SITE_MAKER
from .flows import Site, print_rounds, served
from .large_files import plain_copy
from .tables import run_parts, timed

ROUNDS = 3
SCANS = KEPT_SITES / "dense-yard"
MAKER = (
    "import sys, pathlib, numpy, make; make.yard(pathlib.Path(sys.argv[1]), numpy.random.default_rng(0), step_deg=0.05)"
)


def dense_scans() -> list[Path]:
    if not (SCANS / "truth.json").exists():
        SCANS.mkdir(parents=True, exist_ok=True)
        subprocess.run([sys.executable, "-B", "-c", MAKER, SCANS], cwd=SITE_MAKER.parent, check=True)
    return sorted(SCANS.glob("*.laz"))


def _copy(site: Site) -> None:
    shutil.rmtree(site.output, ignore_errors=True)
    site.output.mkdir()
    for scan in site.scans:
        plain_copy(scan, site.output / scan.name)


def survey() -> None:
    with tempfile.TemporaryDirectory() as folder, served(local_server, folder):
        site, rounds = Site(Path(folder), dense_scans()), []
        for _ in range(ROUNDS):
            rounds.append(
                {
                    "a chunked copy by laspy": timed(_copy, site)[1],
                    "`dualreg align`": site.command_seconds(),
                    "as a job": site.full_flow_seconds(),
                    "as a job on local Dask": site.full_flow_seconds("dask"),
                }
            )
    print_rounds("Eight scans of 10 M points", rounds, "the row above", lambda row: row - 1)


if __name__ == "__main__":
    run_parts(survey)
