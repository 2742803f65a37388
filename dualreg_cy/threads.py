"""How many threads to use."""

import os
from numbers import Integral

from .errors import InputError

MAX_THREADS = 256  # a typing slip must not exhaust the machine's threads


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(threads: int | None) -> int:
    if threads is None:
        return min(usable_cores(), MAX_THREADS)
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads: expected a whole number of at least 1, got {threads!r}")
    return min(int(threads), MAX_THREADS)
