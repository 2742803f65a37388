"""Progress of long work. The library only reports it; the command line shows it, as one bar at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

Counting = Literal["points", "steps"]

_displays: list["Progress"] = []
_phases: list[tuple["TaskID", Counting]] = []


@contextmanager
def shown_on(display: "Progress") -> Iterator[None]:
    _displays.append(display)
    try:
        with display:
            yield
    finally:
        _displays.remove(display)


@contextmanager
def tracking(label: str, total: int | None, counting: Counting = "points") -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the amount of work just done. With no total, the bar shows no share.

    Work within other tracked work gets no bar of its own. It advances the outer one, if that counts the same thing.
    """
    if not _displays or (_phases and _phases[0][1] != counting):
        yield lambda amount: None
        return
    display, is_outermost = _displays[-1], not _phases
    if is_outermost:
        _phases.append((display.add_task(label, total=total), counting))
    task = _phases[0][0]
    try:
        yield lambda amount: display.advance(task, amount)
    finally:
        if is_outermost:
            _phases.clear()
            display.remove_task(task)
