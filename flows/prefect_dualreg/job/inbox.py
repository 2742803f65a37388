"""The files that a job's patterns match, less those that are still being copied."""

import glob
import time
from pathlib import Path

from dualreg_cy.pipeline.interface import clouds_in


def matching_files(patterns: list[str], base: Path, own_files: list[Path]) -> list[Path]:
    """`own_files` are the job's output folder and files, which a pattern must not feed back in."""
    found: list[Path] = []
    for pattern in patterns:
        path = base / Path(pattern).expanduser()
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


def still_being_copied(paths: list[Path], settle_seconds: float) -> set[Path]:
    """Waits until the newest change is `settle_seconds` old, and returns the files that changed meanwhile."""
    before = {path: _stamp(path) for path in paths}
    newest = max((stamp[0] for stamp in before.values() if stamp), default=0)
    time.sleep(min(settle_seconds, max(0.0, newest + settle_seconds - time.time())))
    return {path for path in paths if _stamp(path) != before[path]}


def _stamp(path: Path) -> tuple[float, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    # Copying programs often set the original's modification time, but cannot set the change time.
    return max(status.st_mtime, status.st_ctime), status.st_size
