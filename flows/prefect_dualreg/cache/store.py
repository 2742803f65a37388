"""The cache of stage results: files keyed by content, settings and code. A damaged entry counts as missing."""

import hashlib
import io
import os
import pickle
import secrets
import threading
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cache
from operator import itemgetter
from pathlib import Path
from typing import Any, NewType, TypeVar, cast

from cachetools import LRUCache

import dualreg_cy

Value = TypeVar("Value")
Key = NewType("Key", str)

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
    ("dualreg_cy.core.settings", "Settings"),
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
    """Changes with the code even where the version number does not."""
    digest, root = hashlib.sha256(), Path(dualreg_cy.__file__).parent
    for path in sorted(path for path in root.rglob("*") if path.suffix in (".py", ".so", ".pyd")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def key_of(kind: str, *inputs: object) -> Key:
    return Key(f"{kind}-{hashlib.sha256(repr(inputs).encode(errors='backslashreplace')).hexdigest()[:40]}")


@dataclass(frozen=True)
class Store:
    folder: Path

    def _path(self, key: Key) -> Path:
        return self.folder / f"{key}-{_code_version()}{ENTRY_ENDING}"

    def get(self, key: Key) -> Any | None:
        path = self._path(key)
        try:
            os.utime(path)  # the oldest entries are the first to be cut
            with _memory_lock:
                if path in _memory:
                    return _memory[path][0]
            data = path.read_bytes()
            if zlib.crc32(memoryview(data)[:-4]).to_bytes(4) != data[-4:]:
                return None
            value = _Unpickler(io.BytesIO(data)).load()
        except (FileNotFoundError, pickle.UnpicklingError, EOFError):
            return None
        _remember(path, value, len(data))
        return value

    def put(self, key: Key, value: Value) -> Value:
        path, data = self._path(key), pickle.dumps(value, protocol=5)
        if not self.folder.is_dir():
            self.folder.mkdir(parents=True, exist_ok=True)
        partial = self.folder / f"{secrets.token_hex(8)}{PARTIAL_ENDING}"
        try:
            with partial.open("wb") as stream:
                stream.writelines([data, zlib.crc32(data).to_bytes(4)])
            partial.replace(path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        _remember(path, value, len(data))
        return value

    def fetch(self, key: Key, compute: Callable[[], Value]) -> Value:
        value = self.get(key)
        return self.put(key, compute()) if value is None else value

    def fetch_in_memory(self, key: Key, compute: Callable[[], Value]) -> Value:
        """For a value that is made again faster than it is written."""
        path = self._path(key)
        with _memory_lock:
            if path in _memory:
                return cast("Value", _memory[path][0])
        value = compute()
        _remember(path, value, _size_bytes(value))
        return value

    def discard(self, key: Key) -> None:
        self._path(key).unlink(missing_ok=True)
        with _memory_lock:
            _memory.pop(self._path(key), None)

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
                    path.unlink()
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > most_bytes:
                path.unlink(missing_ok=True)


def _size_bytes(value: object) -> int:
    """As pickled, but without copying the arrays."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def _remember(path: Path, value: Any, size_bytes: int) -> None:
    with _memory_lock:
        _memory[path] = value, min(size_bytes, MEMORY_BYTES)
