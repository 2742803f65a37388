"""How many threads to use, and how pieces of work share them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from numbers import Integral
from typing import TypeVar

from ._kernels.together import run_together
from .errors import InputError
from .progress import tracking

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_SIDE_BY_SIDE_RATIO = 1.6  # of two clouds' sizes; beyond it one thread would mostly wait
MAX_THREADS = 256  # a typing slip must not exhaust the machine's threads


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(threads: int | None) -> int:
    if threads is None:
        return min(usable_cores(), MAX_THREADS)
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads: expected a whole number of at least 1, got {threads!r}")
    return min(int(threads), MAX_THREADS)


def for_both(
    work: Callable[[Item, int], Result], items: Sequence[Item], sizes: Sequence[int], threads: int
) -> list[Result]:
    """`work(item, threads)` for a pair. Preparing a cloud is partly serial, so two threads do better with one each.

    For work on arrays only. Python forgets the second thread after each call, which crashes pyproj.
    """
    if threads == len(items) and max(sizes) < MAX_SIDE_BY_SIDE_RATIO * min(sizes):
        return run_together([partial(work, item, 1) for item in items])
    return [work(item, threads) for item in items]


def in_threads(label: str, work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """With a progress bar."""
    results = []
    with tracking(label, len(items)) as advance, ThreadPoolExecutor(threads) as pool:
        for result in pool.map(work, items):
            results.append(result)
            advance(1)
    return results
