"""The cache of stage results: files keyed by content, settings and code. A damaged entry counts as missing."""

import hashlib
import io
import os
import pickle
import secrets
import threading
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cache
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

from cachetools import LRUCache
from platformdirs import user_cache_path

import dualreg_cy
from dualreg_cy.steps.step import Step, StoreError

Value = TypeVar("Value")

ENTRY_ENDING, PARTIAL_ENDING = ".stage", ".stage-part"
MEMORY_BYTES = 1 << 30  # of entries that each process keeps unpickled
ABANDONED_SECONDS = 3600  # after which a partial entry cannot belong to a live writer that shares the cache
_SAFE_GLOBALS = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
    ("dualreg_cy._kernels.index", "PointIndex"),
    ("dualreg_cy.delivery.record", "WrittenFile"),
    *((module, name) for module in ("pathlib", "pathlib._local") for name in ("PosixPath", "WindowsPath")),
}
_memory: LRUCache[Path, tuple[Any, int]] = LRUCache(MEMORY_BYTES, getsizeof=itemgetter(1))
_memory_lock = threading.Lock()


class _Unpickler(pickle.Unpickler):
    """Builds arrays and our own data classes only: a cache on shared storage must not be a way to run code."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) in _SAFE_GLOBALS:
            return super().find_class(module, name)
        ours = module.startswith("dualreg_cy.") and "__" not in module and "." not in name
        if ours and is_dataclass(found := super().find_class(module, name)):
            return found
        raise pickle.UnpicklingError(f"{module}.{name} is not allowed")


@cache
def _code_version() -> str:
    """Returns a tag that changes with the code, even where the version number does not."""
    digest, root = hashlib.sha256(), Path(dualreg_cy.__file__).parent
    for path in sorted(path for path in root.rglob("*") if path.suffix in (".py", ".so", ".pyd")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class DiskStore:
    folder: Path

    def _path(self, step: Step[Any]) -> Path:
        return self.folder / f"{step.key}-{_code_version()}{ENTRY_ENDING}"

    def get(self, step: Step[Value]) -> Value | None:
        return self._read(self._path(step))

    def has(self, step: Step[Any]) -> bool:
        """Tells whether there is an entry, without reading it. A damaged one is made again when it is needed."""
        return self._path(step).exists()

    def _read(self, path: Path) -> Any:
        try:
            path.stat()
            with suppress(OSError):  # another account's entry, or a read-only cache, still serves
                os.utime(path)  # the oldest entries are the first to be cut
            with _memory_lock:
                if path in _memory:
                    return _memory[path][0]
            data = path.read_bytes()
            if zlib.crc32(memoryview(data)[:-4]).to_bytes(4) != data[-4:]:
                return None
            value = _Unpickler(io.BytesIO(data)).load()
        except Exception:  # whatever is wrong with an entry, the step can be run again
            return None
        _remember(path, value, len(data))
        return value

    def put(self, step: Step[Value], result: Value) -> Value:
        path, data = self._path(step), pickle.dumps(result, protocol=5)
        partial = self.folder / f"{secrets.token_hex(8)}{PARTIAL_ENDING}"
        try:
            if not self.folder.is_dir():
                self.folder.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as stream:
                stream.writelines([data, zlib.crc32(data).to_bytes(4)])
            with suppress(PermissionError):  # an entry of another account, or one that Windows is reading, stays
                partial.replace(path)
        except OSError as error:
            raise StoreError(error.errno, f"the cache cannot be written: {error.strerror}", str(self.folder)) from error
        finally:
            _remove(partial)
        _remember(path, result, len(data))
        return result

    def discard(self, step: Step[Any]) -> None:
        _remove(self._path(step))
        with _memory_lock:
            _memory.pop(self._path(step), None)

    def trim(self, most_bytes: float, is_private: bool = False) -> None:
        """Removes the least recently used entries, and forgets those in memory."""
        with _memory_lock:
            _memory.clear()
        entries = []
        for path in self.folder.glob(f"*{ENTRY_ENDING}*"):
            with suppress(FileNotFoundError):
                status = path.stat()
                if path.suffix == ENTRY_ENDING:
                    entries.append((status.st_mtime, status.st_size, path))
                elif path.suffix == PARTIAL_ENDING and (
                    is_private or time.time() - status.st_mtime > ABANDONED_SECONDS
                ):
                    _remove(path)
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > most_bytes:
                _remove(path)


def user_store() -> DiskStore:
    chosen = os.environ.get("XDG_CACHE_HOME")  # on every system, so that there is one way to move it
    return DiskStore(Path(chosen, "dualreg") if chosen else user_cache_path("dualreg", appauthor=False))


def _remove(path: Path) -> None:
    with suppress(
        FileNotFoundError, NotADirectoryError, PermissionError
    ):  # another account's, or on Windows an open one
        path.unlink()


def _remember(path: Path, value: Any, size_bytes: int) -> None:
    with _memory_lock:
        _memory[path] = value, min(size_bytes, MEMORY_BYTES)
