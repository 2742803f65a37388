"""How many threads to use, and how pieces of work share them."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from numbers import Integral
from threading import Condition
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


def for_both(
    work: Callable[[Item, int], Result],
    items: Sequence[Item],
    sizes: Sequence[int],
    threads: int,
    then: Sequence[Callable[[Result, int], object]] = (),
) -> list[Result]:
    """`work(item, threads)` for a pair, and each of `then` on both results, in any order or at once.

    Preparing a cloud is partly serial, so two threads do better with a step each than sharing every step.
    For work on arrays only: Python forgets the second thread after each call, which crashes pyproj.
    """
    if threads != len(items) or max(sizes) >= MAX_SIDE_BY_SIDE_RATIO * min(sizes):
        results = [work(item, threads) for item in items]
        for result, step in product(results, then):
            step(result, threads)
        return results
    steps: deque[Callable[[], object]] = deque()
    working, changed = 0, Condition()

    def work_and_help(item: Item) -> Result:
        nonlocal working
        with changed:
            working += 1
        try:
            result = work(item, 1)
            with changed:
                steps.extend(partial(step, result, 1) for step in then)
        finally:
            with changed:
                working -= 1
                changed.notify_all()
        while True:
            with changed:
                changed.wait_for(lambda: steps or not working)
                if not steps:
                    return result
                step = steps.popleft()
            step()

    return run_together([partial(work_and_help, item) for item in items])


def in_threads(label: str, work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """With a progress bar."""
    results = []
    with tracking(label, len(items)) as advance, ThreadPoolExecutor(threads) as pool:
        for result in pool.map(work, items):
            results.append(result)
            advance(1)
    return results
