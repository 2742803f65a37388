"""Progress of long steps. The library only reports it; the command line shows it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_displays: list["Progress"] = []


@contextmanager
def shown_on(display: "Progress") -> Iterator[None]:
    _displays.append(display)
    try:
        with display:
            yield
    finally:
        _displays.remove(display)


@contextmanager
def tracking(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the amount of work just done."""
    if not _displays:
        yield lambda amount: None
        return
    display = _displays[-1]
    task = display.add_task(label, total=total)
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        display.remove_task(task)
