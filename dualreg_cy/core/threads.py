"""How many threads to use, and how pieces of work share them."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from numbers import Integral
from pathlib import Path
from typing import TypeVar

from dualreg_cy._kernels import simd
from dualreg_cy._kernels.together import run_together
from dualreg_cy._kernels.together import run_with_team as run_with_team  # the library takes it from here

from .errors import InputError
from .progress import tracking

Item = TypeVar("Item")
Result = TypeVar("Result")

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
    """Returns the CPU quotas, in whole cores, of this process's control groups and of those above them."""
    groups = {"/"}  # a container sees its own group as the root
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


def for_each(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Does a few pieces of work at once. A thread that has none left helps with the kernels of the others.

    Work with pyproj must have one thread here: Python forgets the others after each call, which crashes it.
    """
    if threads == 1:
        return [work(item) for item in items]
    return run_together([partial(work, item) for item in items], threads)


def in_threads(label: str, work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """Does many independent pieces of work on a pool of Python threads, under a progress bar."""
    results = []
    with tracking(label, len(items), "steps") as advance, ThreadPoolExecutor(threads) as pool:
        for result in pool.map(work, items):
            results.append(result)
            advance(1)
    return results
