"""How many threads to use, and how pieces of work share them."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from numbers import Integral
from pathlib import Path
from typing import TypeVar

from dualreg_cy._kernels import simd
from dualreg_cy._kernels.together import run_together

from .errors import InputError
from .progress import tracking

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_SIDE_BY_SIDE_RATIO = 2.2  # of two clouds' sizes; beyond it one thread would mostly wait
MAX_THREADS = 256  # a typing slip must not exhaust the machine's threads
OWN_CGROUPS, CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
NO_THREADS = (
    "dualreg was built without OpenMP, so a pair is registered on one thread. "
    "Install a wheel, or build it again with OpenMP (on macOS, after `brew install libomp`)"
)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_cpu_quotas(OWN_CGROUPS, CGROUP_ROOT)])


@cache
def _cpu_quotas(own_groups: Path, root: Path) -> list[int]:
    """In whole cores, of this process's control groups and those above them. A container sees its own as the root."""
    groups = {"/"}
    with suppress(OSError, ValueError):
        for line in own_groups.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups |= {group, *map(str, Path(group).parents)}
    quotas = []
    for group in (group.lstrip("/") for group in groups):
        version_1 = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([root / group / "cpu.max"], version_1):
            with suppress(OSError, ValueError):  # with no quota, the file is absent or says "max" or -1
                quota, period = (int(word) for file in files for word in file.read_text().split())
                if quota > 0 and period > 0:
                    quotas.append(math.ceil(quota / period))
    return quotas


def thread_count(threads: int | None) -> int:
    if threads is None:
        threads = usable_cores()
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads: expected a whole number of at least 1, got {threads!r}")
    if threads > 1 and not simd.has_openmp:
        warnings.warn(NO_THREADS, RuntimeWarning, stacklevel=1)  # from one place, so that Python shows it once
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


def for_both(work: Callable[[int], Result], threads: int) -> list[Result]:
    """`work(0)` and `work(1)`, at once if there are threads. For array work with no threads of its own."""
    return [work(0), work(1)] if threads == 1 else run_together([partial(work, 0), partial(work, 1)])


def in_threads(label: str, work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """With a progress bar."""
    results = []
    with tracking(label, len(items), "steps") as advance, ThreadPoolExecutor(threads) as pool:
        for result in pool.map(work, items):
            results.append(result)
            advance(1)
    return results
