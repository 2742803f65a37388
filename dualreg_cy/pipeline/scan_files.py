"""The scans of a survey: their files, names and checksums."""

import errno
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path, PurePath

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.io.atomic import only_while
from dualreg_cy.io.checksum import checksum
from dualreg_cy.io.identity import Stamp, stamp
from dualreg_cy.io.limits import MAX_SCANS
from dualreg_cy.io.reading import CLOUD_ENDINGS, open_cloud, regular_file
from dualreg_cy.io.windows import is_storage_fault
from dualreg_cy.report.poses import POSES_CSV
from dualreg_cy.results.survey import ScanFile, ScanOverview
from dualreg_cy.survey.control.readings import listed

from .earlier_files import is_our_output

MAX_LISTED = 40  # names in an error
# What a stage takes on a scan, roughly: for any scan, and for each megabyte of its file.
SCAN_SECONDS, SECONDS_PER_MB = 0.05, 0.25
# What is wrong with a path itself. Any other error is the storage's, and may pass.
PATH_ERRORS = (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL)


def find_scans(paths: PathArg | Iterable[PathArg]) -> list[ScanFile]:
    """Files and folders as scans, in the order given. A file that cannot be read is kept, with the reason."""
    files: dict[str, Path] = {}
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"a survey is made of files; got {type(given).__name__}")
        for path in clouds_in(Path(given)) if os.path.isdir(given) else [Path(given)]:  # noqa: PTH112
            files.setdefault(os.path.realpath(path), path)
    if not 0 < len(files) <= MAX_SCANS:
        raise InputError(f"a survey needs 1 to {MAX_SCANS} scans, got {len(files) or 'none'}")
    distinct = list(files.values())
    return [scan for name, path in zip(_names(distinct), distinct, strict=True) for scan in _scans_in(name, path)]


def clouds_in(folder: Path) -> list[Path]:
    """A delivered folder can be aligned again, so our own table of poses is passed over."""
    found = (path for path in folder.iterdir() if path.suffix.lower() in CLOUD_ENDINGS and path.name[0] != ".")
    return sorted(path for path in found if not (path.name == POSES_CSV and is_our_output(path)))


def _names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, with as many of its folders as it takes to tell it from the others."""
    parts, depths = [_parts(Path(os.path.abspath(path))) for path in paths], [1] * len(paths)  # noqa: PTH100
    while True:
        names = [
            os.fsencode("/".join(own[-depth:])).decode(errors="backslashreplace")
            for own, depth in zip(parts, depths, strict=True)
        ]
        counts = Counter(names)
        if len(counts) == len(names):
            return names
        depths = [depth + (counts[name] > 1) for depth, name in zip(depths, names, strict=True)]


def _parts(whole: PurePath) -> tuple[str, ...]:
    """An output may be named after them, so a drive loses its colon and backslashes."""
    return whole.drive.replace(":", "").replace("\\", "/") or whole.anchor, *whole.parts[1:]


def _scans_in(name: str, path: Path) -> list[ScanFile]:
    sha256 = None
    try:
        before, sha256 = stamp_of(path), checksum(path)
        count = len(open_cloud(path).sensors())
    except (InputError, OSError) as error:
        return [ScanFile(name, path, None, sha256, reason_for(error, path), isinstance(error, OSError))]
    if count == 1:
        return [ScanFile(name, path, None, sha256, stamp=before)]
    return [ScanFile(f"{name}#{part + 1}", path, part, sha256, stamp=before) for part in range(count)]


def require_storage(path: Path) -> None:
    """Raises the OSError of a share that has dropped, which a test for a file would report as "no such file"."""
    try:
        path.stat()
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and (error.errno not in PATH_ERRORS or is_storage_fault(error)):
            raise


def stamp_of(path: Path) -> Stamp:
    require_storage(path)
    return stamp(regular_file(path))


def require_unchanged(scan: ScanFile, cause: str = "it changed while it was being read") -> None:
    if stamp_of(scan.path) != scan.stamp and checksum(scan.path) != scan.sha256:
        raise InputError(f"{scan.path}: {cause}")


def as_registered(scans: Iterable[ScanFile], output: Path) -> AbstractContextManager[None]:
    """For a block that writes `output`. A pose is only that of the points which it was found for."""
    files = {scan.path: scan for scan in scans}

    def check() -> None:
        for scan in files.values():
            require_unchanged(scan, f"it has changed since it was registered, so {output} was not written; run again")

    return only_while(check)


def rough_seconds(scan: ScanFile) -> float:
    return SCAN_SECONDS + SECONDS_PER_MB * (scan.stamp[0] if scan.stamp else 0) / 1e6


def reason_for(error: Exception, path: Path) -> str:
    return str(error) if isinstance(error, InputError) else f"{path}: could not be read ({error})"


def pick(scans: Sequence[ScanFile], wanted: PathArg, role: str) -> list[ScanFile]:
    """The scan with that name, or all scans of the file with that path or name."""
    same_file = [scan for scan in scans if os.path.realpath(scan.path) == os.path.realpath(wanted)]
    if found := same_file or [scan for scan in scans if str(wanted) in (scan.name, scan.name.rpartition("#")[0])]:
        return found
    raise unknown_scan(f"{wanted}: the {role} is not among the scans", (scan.name for scan in scans))


def unknown_scan(cause: str, names: Iterable[str]) -> InputError:
    return InputError(f"{cause}; the names are: {listed(list(names), MAX_LISTED)}")


def in_content_order(scans: Sequence[ScanFile], overviews: dict[str, ScanOverview]) -> list[ScanFile]:
    """The usable scans, ordered so that neither their names nor the order given affects the result."""
    return sorted((scan for scan in scans if scan.name in overviews), key=lambda scan: (scan.key, scan.name))


def whole_file(path: Path) -> ScanFile:
    """All of a file as one scan, as for a pair."""
    return ScanFile(path.name, path, stamp=stamp_of(path), sha256=checksum(path))
