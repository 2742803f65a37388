"""How many threads to use, and how pieces of work share them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import TypeVar

from dualreg_cy._kernels.together import run_together

from .errors import InputError
from .progress import tracking

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_SIDE_BY_SIDE_RATIO = 2.2  # of two clouds' sizes; beyond it one thread would mostly wait
MAX_THREADS = 256  # a typing slip must not exhaust the machine's threads


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(threads: int | None) -> int:
    if threads is None:
        return min(usable_cores(), MAX_THREADS)
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads: expected a whole number of at least 1, got {threads!r}")
    return min(int(threads), MAX_THREADS)


@dataclass(frozen=True)
class SideBySide:
    """Calls `work(item, *more, threads)` for a source and a target of these sizes. With a size of 0 they take turns.

    Preparing a cloud is partly serial, so two threads do better with a cloud each than sharing every step.
    Work with pyproj must take turns: Python forgets the second thread after each call, which crashes it.
    """

    threads: int
    source_size: int
    target_size: int

    def __call__(self, work: Callable[..., Result], source: Item, target: Item, *more: object) -> tuple[Result, Result]:
        small, large = sorted((self.source_size, self.target_size))
        if self.threads != 2 or large >= MAX_SIDE_BY_SIDE_RATIO * small:
            return work(source, *more, self.threads), work(target, *more, self.threads)
        first, second = run_together([partial(work, item, *more, 1) for item in (source, target)])
        return first, second


def in_threads(label: str, work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """With a progress bar."""
    results = []
    with tracking(label, len(items)) as advance, ThreadPoolExecutor(threads) as pool:
        for result in pool.map(work, items):
            results.append(result)
            advance(1)
    return results
