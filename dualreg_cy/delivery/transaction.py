"""A delivery: files that are written out of sight, and then take their places together or not at all."""

import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.text import listed
from dualreg_cy.io.checksum import checksum
from dualreg_cy.io.identity import identity
from dualreg_cy.io.reading import named_errors

from . import superseded
from .record import RECORD_FILE, Checksums, Record, WrittenFile, read_record
from .renaming import Rename, rename_each, undo
from .staging import STAGING_ENDING, Plan, Renames, Staging, locked, staging_in

Written = dict[str, WrittenFile]  # by the files' names


def write_staged(staged: Path, output: Path, write: Callable[[Path], list[str] | None]) -> Written:
    """Calls `write` on a path from `Delivery.staged`, in any process. It may return warnings, and add files."""
    with _blaming(output):
        staged.parent.mkdir(parents=True, exist_ok=True)
        warnings, paths = write(staged) or [], sorted(staged.parent.iterdir())
        for path in paths:
            with path.open("r+b") as stream:
                os.fsync(stream.fileno())
        return {path.name: WrittenFile(sha256=checksum(path), warnings=warnings) for path in paths}


@contextmanager
def _blaming(output: Path) -> Iterator[None]:
    """Makes an error in writing, such as a full disk, name the user's file and not our hidden one."""
    try:
        yield
    except OSError as error:
        if error.filename and STAGING_ENDING not in str(error.filename):
            raise
        raise OSError(error.errno, error.strerror or str(error), str(output)) from error


def _write_bytes(content: bytes, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("wb") as stream:
        stream.write(content)
        stream.flush()
        os.fsync(stream.fileno())


def _copy(original: Path, path: Path) -> None:
    shutil.copyfile(original, path)
    os.utime(path, ns=(original.stat().st_atime_ns, original.stat().st_mtime_ns))


@dataclass
class _Change:
    """What a delivery does in one folder."""

    staging: Staging
    record: Written  # as the delivery found it
    new: Written = field(default_factory=dict)
    reused: Written = field(default_factory=dict)
    superseded: list[str] = field(default_factory=list)
    mark: str = ""  # of the folder for the superseded files

    def plan(self, unwritten: Iterable[str] = ()) -> Plan:
        folder = self.staging.folder
        return Plan(
            new={name: file.sha256 for name, file in self.new.items()} | dict.fromkeys(unwritten, ""),
            superseded=self.superseded,
            superseded_to=superseded.next_folder(folder, self.mark) if self.superseded else "",
        )


class Delivery:
    """Use it in a `with` block. Nothing that the user can see changes until `commit`."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        """The `inputs` are never replaced, moved or pruned."""
        self._inputs = {identity(path): path for path in inputs}
        self._changes: dict[str, _Change] = {}
        self._checksums, self._opened = Checksums(), ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._opened.close()

    def _change_in(self, folder: Path) -> _Change:
        if (key := os.path.realpath(folder)) not in self._changes:
            for created in reversed([path for path in (folder, *folder.parents) if not os.path.lexists(path)]):
                self._opened.callback(_remove_if_empty, created)
            with named_errors(folder):
                staging = self._opened.enter_context(staging_in(folder))
            self._changes[key] = _Change(staging, read_record(folder))
        return self._changes[key]

    def recorded_in(self, folder: Path) -> Mapping[str, WrittenFile]:
        """Returns what we have written in a folder. A delivery that was killed there is completed first."""
        return self._change_in(folder).record

    def is_ours(self, path: Path) -> bool:
        return self._checksums.match(path, self.recorded_in(path.parent).get(path.name))

    def staged(self, output: Path) -> Path:
        """Returns the hidden path at which to write an output with `write_staged`. Then hand the result to `add`."""
        return self._change_in(output.parent).staging.path_for(output.name)

    def add(self, output: Path, written: Written, in_survey: bool = False, recipe: str = "") -> None:
        """Files arrive in the order in which they are added, so add a report after the files that it describes."""
        change, marks = self._change_in(output.parent), {"in_survey": in_survey, "recipe": recipe}
        for name, file in written.items():
            if (own := identity(path := output.with_name(name))) not in self._inputs:
                change.new[name] = file.model_copy(update=marks)
            elif not self._checksums.match(path, file):  # as the waveform samples do that LAS and LAZ share
                raise InputError(f"{path}: writing there would destroy the input {self._inputs[own]}")

    def write(self, output: Path, write: Callable[[Path], list[str] | None], in_survey: bool = False) -> list[str]:
        """Writes an output in this process, and returns the warnings that `write` gave."""
        self.add(output, written := write_staged(self.staged(output), output, write), in_survey)
        return written[output.name].warnings

    def write_bytes(self, output: Path, content: bytes) -> None:
        self.write(output, partial(_write_bytes, content))

    def write_text(self, output: Path, text: str, in_survey: bool = False) -> None:
        self.write(output, partial(_write_bytes, text.encode(errors="backslashreplace")), in_survey)

    def write_own(self, folder: Path, name: str, text: str) -> None:
        """Writes a file for the folder's `.dualreg`, which changes together with the others."""
        with _blaming(folder / name):
            _write_bytes(text.encode(), self._change_in(folder).staging.own_path_for(name))

    def reuse(self, output: Path, recipe: str) -> list[str] | None:
        """Leaves an output in place if it was made by this recipe and is untouched, and returns its warnings."""
        change = self._change_in(output.parent)
        if (found := change.record.get(output.name)) is None or found.recipe != recipe:
            return None
        files = {name: file for name, file in change.record.items() if file.recipe == recipe and "/" not in name}
        if not all(self.is_ours(output.with_name(name)) for name in files):
            return None
        change.reused |= files
        return found.warnings

    def supersede(self, paths: Iterable[Path], mark: str = "") -> None:
        """Moves files out of their folder's top. With a `mark`, they are kept until others get that mark."""
        for path in paths:
            if os.path.isfile(path) and identity(path) not in self._inputs:  # noqa: PTH113
                change = self._change_in(path.parent)
                change.superseded += [path.name] * (path.name not in change.superseded)
                change.mark = mark or change.mark

    def supersede_all(self, mark: str, staying: Iterable[Path], unwritten: Iterable[Path]) -> None:
        """Keeps the earlier delivery whole. Of a file that is reused or `staying`, a copy takes its place."""
        reused = [one.staging.folder / name for one in self._changes.values() for name in one.reused]
        for path in (path for path in (*reused, *staying) if identity(path) not in self._inputs):
            change = self._change_in(path.parent)
            self.write(path, partial(_copy, path), in_survey=True)
            change.new[path.name] = change.record.get(path.name, change.new[path.name])
        new = [one.staging.folder / name for one in self._changes.values() for name in one.new]
        self.supersede([*new, *unwritten], mark)

    def current_in(self, folder: Path) -> list[Path]:
        """Returns the files that this delivery has written or reused in a folder so far."""
        change = self._change_in(folder)
        return [folder / name for name in (*change.new, *change.reused)]

    def superseded_to(self, folder: Path) -> str:
        return self._change_in(folder).plan().superseded_to

    def foreseen_warnings(self, unwritten: Collection[Path]) -> list[str]:
        """Says what `commit` will move aside, so that reports which are still `unwritten` can tell of it."""
        homes, found = [(self._change_in(path.parent), path.name) for path in unwritten], []
        for change in self._changes.values():
            plan = change.plan(name for home, name in homes if home is change)
            found += _warnings(plan, change.staging.renames(plan, self._checksums, is_unwritten=True))
        return found

    def commit(self) -> list[str]:
        """Puts all files in place, and returns warnings that say what was moved aside. On an error nothing changes."""
        changes = [one for one in self._changes.values() if one.new or one.superseded]
        self.foreseen_warnings([])  # takes the checksums, which is slow, before any lock is held
        with ExitStack() as locks:
            for change in sorted(changes, key=lambda change: os.path.realpath(change.staging.folder)):
                with named_errors(change.staging.folder):
                    locks.enter_context(locked(change.staging.folder))
            plans = [change.plan() for change in changes]
            expired = [self._stage_record(change, plan) for change, plan in zip(changes, plans, strict=True)]
            renames = [one.staging.renames(plan, self._checksums) for one, plan in zip(changes, plans, strict=True)]
            _carry_out([change.staging for change in changes], plans, renames)
            for change, files in zip(changes, expired, strict=True):
                superseded.prune(change.staging.folder, files, self._inputs, self._checksums)
        return [warning for one in zip(plans, renames, strict=True) for warning in _warnings(*one)]

    def _stage_record(self, change: _Change, plan: Plan) -> Written:
        """Writes the record as it will be, and returns the superseded files that it drops."""
        folder = change.staging.folder
        if changed := [name for name, file in change.reused.items() if not self._checksums.match(folder / name, file)]:
            raise InputError(f"{folder / changed[0]}: it was changed during the run, so nothing was written; run again")
        record = {name: file for name, file in read_record(folder).items() if os.path.lexists(folder / name)}
        expired = superseded.expired(folder, record, plan.superseded_to) if plan.superseded else {}
        moved = {f"{plan.superseded_to}/{name}": record.pop(name) for name in plan.superseded if name in record}
        files = {name: file for name, file in record.items() if name not in expired} | moved | change.new
        self.write_own(folder, RECORD_FILE, Record(files=files).model_dump_json())
        return expired


def _carry_out(stagings: list[Staging], plans: list[Plan], renames: list[Renames]) -> None:
    """Makes the renames of all folders. The first folder holds the report, so it is emptied first and filled last."""
    begun: list[Rename] = []
    try:
        for staging, plan in reversed(list(zip(stagings, plans, strict=True))):
            with _blaming(staging.folder / next(iter(plan.new), "")):
                _write_bytes(plan.model_dump_json().encode(), staging.plan_file)
        rename_each((one for own in renames for one in own.leaving), begun)
        rename_each((one for own in reversed(renames) for one in own.arriving), begun)
    except BaseException:
        undo(begun)  # if this fails too, the plans stay, and the next run completes them
        for staging in stagings:
            staging.plan_file.unlink(missing_ok=True)
        raise
    for staging, own in zip(stagings, renames, strict=True):
        rename_each(own.final, [])
        staging.plan_file.unlink()


def _warnings(plan: Plan, renames: Renames) -> list[str]:
    found = [
        f"{name}: the file of this name matches no checksum that dualreg has recorded, so it is kept as {kept}"
        for name, kept in renames.set_aside.items()
    ]
    if plan.superseded_to.endswith(superseded.PASSED):
        found.append(f"the last delivery passed and this one does not, so the last is kept in {plan.superseded_to}")
    elif plan.superseded_to.endswith(superseded.COMPLETE):
        found.append(f"the last delivery was complete and this run fails, so the last is kept in {plan.superseded_to}")
    elif plan.superseded:
        found.append(f"no longer part of the survey, and moved to {plan.superseded_to}: {listed(plan.superseded)}")
    return found


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
