"""Finds the scans of a survey, names them, and notices when one changes."""

import errno
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.options import ReadOptions
from dualreg_cy.core.scan_source import NO_READ_OPTIONS, ScanSource, cloud_checksum
from dualreg_cy.core.validation import local_path

from .checksum import checksum
from .identity import Stamp, stamp
from .limits import MAX_SCANS
from .poses_table import is_poses_table
from .reading import CLOUD_ENDINGS, open_scan, regular_file
from .windows import is_storage_fault

# What is wrong with a path itself. Any other error is the storage's, and may pass.
PATH_ERRORS = (errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.EPERM, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL)


def find_scans(inputs: Any, options: ReadOptions = NO_READ_OPTIONS) -> list[ScanSource]:
    """Turns files, folders and clouds into scans, in the order given. An unreadable file is kept, with the reason."""
    if isinstance(inputs, Mapping) and set(map(type, inputs)) == {str} and len(inputs) <= MAX_SCANS:
        named = (replace(ScanSource.of(given, name, options), name=name) for name, given in inputs.items())
        return [scan for file in named for scan in _parts(file)]
    is_one_array = isinstance(inputs, np.ndarray) and inputs.ndim == 2
    is_one = is_one_array or isinstance(inputs, str | os.PathLike) or hasattr(inputs, "point_format")
    found: dict[object, ScanSource] = {}
    for number, given in enumerate(inputs if isinstance(inputs, Iterable) and not is_one else [inputs], 1):
        if not isinstance(given, str | os.PathLike):
            found[number] = ScanSource.of(given, f"scan_{number}", options)
            continue
        for path in clouds_in(Path(given)) if os.path.isdir(local_path(given)) else [Path(given)]:  # noqa: PTH112
            found.setdefault(os.path.realpath(path), ScanSource.of(path, "", options))
    if not 0 < len(found) <= MAX_SCANS:
        raise InputError(f"a survey needs 1 to {MAX_SCANS} scans, got {len(found) or 'none'}")
    files = list(found.values())
    return [scan for name, file in zip(_names(files), files, strict=True) for scan in _parts(replace(file, name=name))]


def clouds_in(folder: Path) -> list[Path]:
    """Lists a folder's clouds. Our own table of poses is passed over, so that a delivery can be aligned again."""
    found = (path for path in folder.iterdir() if path.suffix.lower() in CLOUD_ENDINGS and path.name[0] != ".")
    return sorted(path for path in found if not is_poses_table(path))


def _names(files: Sequence[ScanSource]) -> list[str]:
    """Returns each file's name, with as many of its folders as it takes to tell it from the others."""
    wholes = [file.path or Path(getattr(file.content, "name", None) or file.name) for file in files]
    parts = [_path_parts(Path(os.path.abspath(whole))) for whole in wholes]  # noqa: PTH100
    if twins := [own[-1] for own, count in Counter(parts).items() if count > 1]:
        raise InputError(f"two clouds are named {twins[0]!r}; give each a name of its own")
    depths = [1] * len(files)
    while True:
        names = [
            os.fsencode("/".join(own[-depth:])).decode(errors="backslashreplace")
            for own, depth in zip(parts, depths, strict=True)
        ]
        counts = Counter(names)
        if len(counts) == len(names):
            return names
        depths = [depth + (counts[name] > 1) for depth, name in zip(depths, names, strict=True)]


def _path_parts(whole: PurePath) -> tuple[str, ...]:
    """Splits a path. A drive loses its colon and backslashes, since an output may be named after the parts."""
    return whole.drive.replace(":", "").replace("\\", "/") or whole.anchor, *whole.parts[1:]


def _parts(file: ScanSource) -> list[ScanSource]:
    """Returns each of the scans that a file holds."""
    try:
        file = with_checksum(file)
        count = len(open_scan(file).sensors())
    except (InputError, OSError) as error:
        return [replace(file, error=reason_for(error, file), may_pass=isinstance(error, OSError))]
    return [file] if count == 1 else [file.as_part(part) for part in range(count)]


def with_checksum(scan: ScanSource) -> ScanSource:
    if isinstance(scan.content, Cloud):
        return replace(scan, sha256=cloud_checksum(scan.content))
    return replace(scan, stamp=stamp_of(scan.content), sha256=checksum(scan.content))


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


def require_unchanged(scan: ScanSource, cause: str = "it changed while it was being read") -> None:
    """Raises if the scan no longer holds what it held when its stamp or its checksum was taken."""
    if isinstance(scan.content, Cloud):
        is_same = not scan.sha256 or cloud_checksum(scan.content) == scan.sha256
    else:
        is_same = stamp_of(scan.content) == scan.stamp or checksum(scan.content) == scan.sha256
    if not is_same:
        raise InputError(f"{scan.label}: {cause}")


def reason_for(error: Exception, scan: ScanSource) -> str:
    """Says why a scan cannot be used. The reason goes into reports, so it shows the scan's name and not its path."""
    cause = (error.strerror if isinstance(error, OSError) else None) or error
    reason = str(error) if isinstance(error, InputError) else f"{scan.name}: could not be read ({cause})"
    return reason.replace(scan.label, scan.name)
