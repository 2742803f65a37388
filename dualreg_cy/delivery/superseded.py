"""The numbered folders under `superseded`, which take the files that a delivery pushes out."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from dualreg_cy.io.identity import identity

from .record import Checksums, WrittenFile

SUPERSEDED = "superseded"
PASSED, COMPLETE = "-passed", "-complete"  # they end the name of a folder that holds a whole delivery
KEPT_FOLDERS = 3  # enough to go back after a few bad nights, and few enough for a job that runs for years


def _numbered(folder: Path) -> dict[int, str]:
    names = (path.name for path in folder.glob(f"{SUPERSEDED}/*"))
    return {
        int(match[1]): name for name in names if (match := re.fullmatch(rf"([0-9]+)(?:{PASSED}|{COMPLETE})?", name))
    }


def next_folder(folder: Path, mark: str) -> str:
    """Names the next free folder, as a path from `folder`."""
    return f"{SUPERSEDED}/{max(_numbered(folder), default=0) + 1}{mark}"


def expired(folder: Path, record: Mapping[str, WrittenFile], newest: str) -> dict[str, WrittenFile]:
    """Returns the recorded files outside the last few folders, and outside the last folder with each mark."""
    names = [*(f"{SUPERSEDED}/{name}" for _, name in sorted(_numbered(folder).items())), newest]
    marked = {mark: name for name in names for mark in (PASSED, COMPLETE) if name.endswith(mark)}
    kept = [*names[-KEPT_FOLDERS:], *marked.values()]
    return {name: file for name, file in record.items() if "/" in name and name.rpartition("/")[0] not in kept}


def prune(folder: Path, files: Mapping[str, WrittenFile], inputs: Collection[object], checksums: Checksums) -> None:
    """Deletes those of the files that are still as we wrote them. `inputs` are the identities of the run's own."""
    for name, written in files.items():
        with suppress(OSError):  # the delivery is complete, and must not fail for the sake of tidiness
            if identity(path := folder / name) not in inputs and checksums.match(path, written):
                path.unlink()
            path.parent.rmdir()
