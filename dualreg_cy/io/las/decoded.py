"""Keeps a large LAZ file's decoded records on disk, from when a survey solves with them until it exports them.

The copies are temporary files with no name, so the system removes them however the process ends.
"""

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.io.identity import identity, stamp
from dualreg_cy.io.limits import rows_per_chunk

MIN_BYTES = 16 << 20  # a smaller file is decoded in a moment
FREE_SPACE_SHARE = 0.25  # the outputs may go to the same disk, and on some systems it is memory
MAX_COPIES = 128  # each is an open file, of which macOS allows 256

Blocks = Iterator[NDArray[np.uint8]]


class DecodedCopies:
    def __init__(self, processes: int) -> None:
        self.files, self._lock, self._started = ExitStack(), threading.Lock(), 0
        self._whole: dict[object, IO[bytes]] = {}
        self._room_bytes = 0.0
        with suppress(OSError):
            self._room_bytes = FREE_SPACE_SHARE / processes * shutil.disk_usage(tempfile.gettempdir()).free

    def blocks_of(self, path: Path, count: int, record_bytes: int) -> Blocks | None:
        """None unless the file has a copy, and has not changed since."""
        copy = self._whole.get((identity(path), stamp(path)))
        return self._read(copy, count, record_bytes) if copy else None

    def _read(self, copy: IO[bytes], count: int, record_bytes: int) -> Blocks:
        for done in range(0, count, most := rows_per_chunk(record_bytes)):
            records = np.empty((min(count - done, most), record_bytes), np.uint8)
            with self._lock:
                copy.seek(done * record_bytes)
                if copy.readinto(records.data) != records.size:  # type: ignore[attr-defined]
                    raise OSError("a temporary file was cut short")
            yield records

    def reserve(self, size_bytes: int) -> bool:
        with self._lock:
            if not (MIN_BYTES <= size_bytes <= self._room_bytes and self._started < MAX_COPIES):
                return False
            self._room_bytes, self._started = self._room_bytes - size_bytes, self._started + 1
            return True

    def keeping(self, path: Path, blocks: Blocks) -> Blocks:
        """Passes the blocks on. If the copy cannot be written, the file is simply decoded again later."""
        key, copy = (identity(path), stamp(path)), None
        with suppress(OSError):
            copy = self.files.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        for records in blocks:
            is_written = False
            with suppress(OSError):
                is_written = copy is not None and copy.write(records.data) == records.size
            if copy and not is_written:
                copy.close()
                copy = None
            yield records
        if copy:
            self._whole[key] = copy


_in_use: list[DecodedCopies] = []
_users = 0
_users_lock = threading.Lock()


def decoded_copies() -> DecodedCopies | None:
    return next(iter(_in_use), None)


@contextmanager
def keeping_decoded(processes: int = 1) -> Iterator[None]:
    """For all threads of this process, which is one of `processes` that share the disk.

    Jobs that run side by side share the copies, until the last one ends.
    """
    global _users
    with _users_lock:
        _users += 1
        _in_use[:] = _in_use or [DecodedCopies(processes)]
    try:
        yield
    finally:
        with _users_lock:
            _users -= 1
            if not _users:
                _in_use.pop().files.close()
