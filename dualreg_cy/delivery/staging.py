"""The hidden folder in which a run writes its files, and the renames that put them in place.

    .TOKEN.dualreg-part/lock            held for as long as the run lives
                        files/new/X/    the output X, and any file that goes with it
                        files/own/      what goes into .dualreg: the record, and a job's state
                        files/old/      our own files that were replaced, until all renames are made
                        files/plan.json exists from when all is written until all is renamed

A run holds the folder's lock for as long as its plan exists. So a plan that the next holder finds is that of a run
which was killed among its renames, and the next holder makes the rest of them.
"""

import os
import secrets
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic import BaseModel

from .record import OWN_FOLDER, Checksums, read_record
from .renaming import Rename, rename_each

STAGING_ENDING = ".dualreg-part"
REPLACED_ENDING = ".replaced"  # no cloud's ending, so that no later run takes it for a scan
PLAN_FILE = "files/plan.json"
ANY_ACCOUNT = 0o666
STARTING_SECONDS = 5  # far more than a run takes between making its folder and locking it


class Plan(BaseModel):
    schema_version: int = 1
    new: dict[str, str] = {}  # the checksum of each new file, in the order in which they arrive
    superseded: list[str] = []  # the files that leave for `superseded_to`, whether or not new ones take their names
    superseded_to: str = ""


@dataclass(frozen=True)
class Renames:
    leaving: list[Rename]
    arriving: list[Rename]
    final: list[Rename]  # these replace our own hidden files, so they cannot be undone
    set_aside: dict[str, str]  # the files that are not ours and were in the way, with their new names


@dataclass(frozen=True)
class Staging:
    root: Path

    @property
    def folder(self) -> Path:
        return self.root.parent

    @property
    def plan_file(self) -> Path:
        return self.root / PLAN_FILE

    def path_for(self, name: str) -> Path:
        return self.root / "files/new" / name / name

    def own_path_for(self, name: str) -> Path:
        return self.root / "files/own" / name

    def renames(self, plan: Plan, checksums: Checksums, is_unwritten: bool = False) -> Renames:
        """Works out what is still to be renamed. With `is_unwritten`, it foresees that for files yet to be written.

        The old files leave before any new one arrives, so that two frames never lie side by side. The last to arrive
        is the report, and the old report is the first to leave.
        """
        staged = {path.name: path for path in self.root.glob("files/new/*/*")}
        due = [name for name in plan.new if is_unwritten or name in staged]
        record, leaving, set_aside = read_record(self.folder), [], {}
        for name in [*reversed(due), *(name for name in plan.superseded if name not in plan.new)]:
            if not os.path.lexists(path := self.folder / name):
                continue
            to = self.root / "files/old" / name
            if name in plan.superseded:
                to = self.folder / plan.superseded_to / name
            elif not (checksums.match(path, record.get(name)) or _holds_nothing_else(path, plan.new[name], checksums)):
                kept = _name_to_keep(path, checksums)
                to, set_aside[name] = to if os.path.lexists(kept) else kept, kept.name
            elif len(plan.new) == 1:
                continue  # one rename replaces a lone file, so that it is never missing
            leaving.append(Rename(path, to, path))
        arriving = [Rename(staged[name], self.folder / name, self.folder / name) for name in due if name in staged]
        own = {path: self.folder / OWN_FOLDER / path.name for path in sorted(self.root.glob("files/own/*"))}
        return Renames(leaving, arriving, [Rename(path, to, to) for path, to in own.items()], set_aside)


def _holds_nothing_else(path: Path, new_sha256: str, checksums: Checksums) -> bool:
    """Tells whether a file is empty or the same as the new one, so that replacing it loses nothing."""
    found = checksums.of(path)
    return found is not None and (found == new_sha256 or not path.stat().st_size)


def _name_to_keep(path: Path, checksums: Checksums) -> Path:
    """Returns a free name for a file that is set aside, or the name under which the same bytes already are."""
    names = (path.with_name(f"{path.name}{REPLACED_ENDING}{'' if number == 1 else number}") for number in count(1))
    own = checksums.of(path)
    return next(name for name in names if not os.path.lexists(name) or (own and checksums.of(name) == own))


def own_folder(folder: Path) -> Path:
    """Returns the folder's `.dualreg`. A new one gets the folder's permissions, as other accounts may write there."""
    with suppress(FileExistsError):
        (folder / OWN_FOLDER).mkdir(parents=True)
        with suppress(OSError):  # shares and memory cards may have no permissions
            (folder / OWN_FOLDER).chmod(stat.S_IMODE(folder.stat().st_mode) & ~stat.S_ISVTX)
    return folder / OWN_FOLDER


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Waits for the folder's lock, and first completes any delivery that was killed among its renames."""
    with FileLock(own_folder(folder) / "delivery.lock", mode=ANY_ACCOUNT):
        for plan_file in folder.glob(f".*{STAGING_ENDING}/{PLAN_FILE}"):
            try:
                plan = Plan.model_validate_json(plan_file.read_bytes())
            except ValueError:  # it was cut short, so nothing had been renamed
                plan_file.unlink()
                continue
            renames = Staging(plan_file.parents[1]).renames(plan, Checksums())
            rename_each([*renames.leaving, *renames.arriving, *renames.final], [])
            plan_file.unlink()
        yield


@contextmanager
def staging_in(folder: Path) -> Iterator[Staging]:
    """Yields a new staging folder, after clearing up what killed runs have left."""
    clear_up(folder)
    staging = Staging(folder / f".{secrets.token_hex(8)}{STAGING_ENDING}")
    staging.root.mkdir(parents=True)
    try:
        with FileLock(staging.root / "lock", mode=ANY_ACCOUNT):
            (staging.root / "files").mkdir()  # only now, since others take it as the sign that the lock is held
            yield staging
    finally:
        if not staging.plan_file.exists():
            shutil.rmtree(staging.root, ignore_errors=True)


def clear_up(folder: Path) -> None:
    """Completes a delivery that was killed among its renames, and removes what killed runs had only begun to write."""
    if any(folder.glob(f".*{STAGING_ENDING}/{PLAN_FILE}")):
        with locked(folder):
            pass
    for root in list(folder.glob(f".*{STAGING_ENDING}")):
        with suppress(Timeout, OSError):  # its run is alive, or is another account's
            if (root / "files").exists() or time.time() - root.stat().st_mtime > STARTING_SECONDS:
                with FileLock(root / "lock", timeout=0):
                    is_abandoned = not (root / PLAN_FILE).exists()
                if is_abandoned:
                    shutil.rmtree(root)
