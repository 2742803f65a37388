"""The numbered folders under `superseded`, which take the files that a delivery pushes out."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from dualreg_cy.io.identity import identity

from .record import Checksums, WrittenFile

SUPERSEDED, PASSED = "superseded", "-passed"
KEPT_FOLDERS = 3  # enough to go back after a few bad nights, and few enough for a job that runs for years


def _numbered(folder: Path) -> dict[int, str]:
    names = (path.name for path in folder.glob(f"{SUPERSEDED}/*"))
    return {int(match[1]): name for name in names if (match := re.fullmatch(rf"([0-9]+)(?:{PASSED})?", name))}


def next_folder(folder: Path, has_passed: bool) -> str:
    """Names the next free folder, as a path from `folder`. `has_passed` marks one for a delivery that had passed."""
    return f"{SUPERSEDED}/{max(_numbered(folder), default=0) + 1}{PASSED * has_passed}"


def expired(folder: Path, record: Mapping[str, WrittenFile], newest: str) -> dict[str, WrittenFile]:
    """Returns the recorded files outside the last few folders, and outside the last delivery that passed."""
    names = [*(f"{SUPERSEDED}/{name}" for _, name in sorted(_numbered(folder).items())), newest]
    kept = names[-KEPT_FOLDERS:] + [name for name in names if name.endswith(PASSED)][-1:]
    return {name: file for name, file in record.items() if "/" in name and name.rpartition("/")[0] not in kept}


def prune(folder: Path, files: Mapping[str, WrittenFile], inputs: Collection[object], checksums: Checksums) -> None:
    """Deletes those of the files that are still as we wrote them. `inputs` are the identities of the run's own."""
    for name, written in files.items():
        with suppress(OSError):  # the delivery is complete, and must not fail for the sake of tidiness
            if identity(path := folder / name) not in inputs and checksums.match(path, written):
                path.unlink()
            path.parent.rmdir()
