"""Timing, Markdown tables, and the benchmarks' command line."""

import argparse
import inspect
import platform
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

from dualreg_cy._kernels import simd
from dualreg_cy.core.threads import usable_cores

Result = TypeVar("Result")


def timed(call: Callable[..., Result], *args: Any, **kwargs: Any) -> tuple[Result, float]:
    started = perf_counter()
    return call(*args, **kwargs), perf_counter() - started


def best_times(calls: Sequence[Callable[[], Any]], repeats: int = 5) -> list[float]:
    """The least time of each call, run turn about."""
    rounds = [[timed(call)[1] for call in calls] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def on_all_cores(work: Callable[[Any], Result], items: Sequence[Any], batch: int = 16) -> list[Result]:
    """For counts that need no timing."""
    with ProcessPoolExecutor(usable_cores(), get_context("spawn")) as pool:
        return list(pool.map(work, items, chunksize=batch))


def in_fresh_process(call: Callable[..., Result], *args: Any) -> tuple[Result, float, int]:
    """The result, the call's seconds, and the process's peak resident memory in MB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measured, call, *args).result()


def _measured(call: Callable[..., Result], *args: Any) -> tuple[Result, float, int]:
    result, seconds = timed(call, *args)
    # Not getrusage, whose peak includes the parent's.
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return result, seconds, int(peak_kb) // 1024


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]] = ()) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print_row(row)


def print_row(row: Sequence[object]) -> None:
    print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    print(f"{usable_cores()} cores, {platform.machine()}, {simd.available()[-1]}, Python {platform.python_version()}")


def run_parts(*parts: Callable[..., None]) -> None:
    """Runs the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--every", type=int, help="take every Nth pair of 3DMatch and 3DLoMatch")
    given = parser.parse_args()
    print_machine()
    for part in (by_name[name] for name in given.parts):
        part(given.every) if given.every and inspect.signature(part).parameters else part()
