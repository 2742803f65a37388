"""The files that a job's patterns match, less those that are still being copied."""

import glob
import time
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from dualreg_cy import InputError
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.io.identity import Stamp, stamp
from dualreg_cy.io.scans import clouds_in, find_scans, require_storage
from dualreg_cy.io.windows import is_closed_to_readers
from prefect_dualreg.stage_task import has_retries_left, log, stage_task

from .model import Job, located


class Inbox:
    """A job and its folder. It is no data class, whose fields Prefect would search for futures."""

    def __init__(self, job: Job, base: Path, had_scans: bool) -> None:
        self.job, self.base, self.had_scans = job, base, had_scans


@stage_task("find scans in")
def find_settled_scans(name: str, inbox: Inbox) -> tuple[list[ScanSource], list[Path]]:
    """Returns the scans, and the files that are left for the next run."""
    job = inbox.job
    # The reference and the fixed scans need not match a pattern, and no pattern may feed the job's outputs back in.
    named = [located(text, inbox.base) for text in (job.reference, *job.fixed) if text]
    for path in named:
        require_storage(path)
    paths = _matching_files(job.scans, inbox.base, [Path(own) for own in (job.output, job.merge) if own])
    paths += [path for path in named if path.is_file()]
    waiting = _still_being_copied(paths, job.settle_seconds)
    if not (paths := [path for path in paths if path not in waiting]):
        cause = "all are still being copied" if waiting else "no file matches"
        # A share that is no longer mounted looks like an empty folder.
        fault = OSError if inbox.had_scans and has_retries_left() else InputError
        raise fault(f"{', '.join(job.scans)[:200]} in {inbox.base}: no scans: {cause}")
    scans = find_scans(paths, job)
    if (flaky := [scan.error for scan in scans if scan.may_pass]) and has_retries_left():
        raise OSError(flaky[0])
    log(f"{len(scans)} scans")
    return scans, sorted(waiting)


def _matching_files(patterns: Sequence[str], base: Path, own_files: list[Path]) -> list[Path]:
    found: list[Path] = []
    for pattern in patterns:
        path = base / Path(pattern).expanduser()
        # glob takes a folder that it cannot reach for an empty one.
        require_storage(Path(*takewhile(lambda part: not glob.has_magic(part), path.parts)))
        if path.is_dir():
            matches = clouds_in(path)
        elif path.exists() or not glob.has_magic(pattern):
            found.append(path)  # a missing file is reported as such
            continue
        else:
            names = glob.glob(str(Path(pattern).expanduser()), root_dir=base, recursive=True)  # noqa: PTH207
            matches = [base / name for name in sorted(names) if not (base / name).is_dir()]
        # Where the scans lie in the output folder itself they must stay, so that the clash is refused.
        outputs = [own for own in own_files if not path.resolve().is_relative_to(own.resolve())]
        found += [
            match for match in matches if not any(match.resolve().is_relative_to(own.resolve()) for own in outputs)
        ]
    return list(dict.fromkeys(found))


def _still_being_copied(paths: list[Path], settle_seconds: float) -> set[Path]:
    """Waits until the newest change is `settle_seconds` old, and returns the files that changed or are locked."""
    before = {path: _stamp(path) for path in paths}
    newest = max((max(times) / 1e9 for _, *times in filter(None, before.values())), default=0)
    time.sleep(min(settle_seconds, max(0.0, newest + settle_seconds - time.time())))
    return {path for path in paths if _stamp(path) != before[path] or is_closed_to_readers(path)}


def _stamp(path: Path) -> Stamp | None:
    try:
        return stamp(path)
    except OSError:
        return None
