"""Whether two paths name one file, and whether a file has changed, without reading it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from dualreg_cy.core.cloud import PathArg

IGNORES_CASE = sys.platform in ("win32", "darwin")  # as their disks do, unless they were formatted otherwise
Stamp = tuple[int, int, int]  # the size, and two times in nanoseconds


def stamp(path: Path) -> Stamp:
    """It takes both times: copying programs set mtime back, and on Windows ctime is the time of creation."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def identity(path: PathArg) -> object:
    """Equal for all names of one file, which need not exist yet."""
    with suppress(OSError):
        status = Path(path).stat()
        if status.st_ino:  # on Windows, some shares and cloud drives give every file 0
            return status.st_dev, status.st_ino
    real = os.path.realpath(path)
    return real.lower() if IGNORES_CASE else real
