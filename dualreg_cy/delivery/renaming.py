"""Renames files all or none, and waits for those that another program holds for a moment."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tenacity import RetryError, Retrying, retry_if_exception, stop_after_delay, wait_exponential

from dualreg_cy.io.reading import named_errors
from dualreg_cy.io.windows import may_be_held_open

HELD_SECONDS = 10.0  # a virus scanner or an indexer lets go within this; a viewer does not
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.02, 1.0  # most holds are over in a moment
HELD = "it is open in another program, or read-only; close it there and run again"


class Rename(NamedTuple):
    old: Path
    new: Path
    subject: Path  # the user's file, which an error names


def rename_each(renames: Iterable[Rename], begun: list[Rename]) -> None:
    """Makes the renames in order. Each is added to `begun` before it is made, so that `undo` misses none."""
    for one in renames:
        begun.append(one)
        _rename(one)


def undo(begun: list[Rename]) -> None:
    for old, new, subject in reversed(begun):
        if not os.path.lexists(old):
            _rename(Rename(new, old, subject))


def _rename(one: Rename) -> None:
    """Raises an OSError, and no InputError, for a file that stays open: it may be closed when a job tries again."""
    pauses = wait_exponential(FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS)
    patiently = Retrying(retry=retry_if_exception(may_be_held_open), wait=pauses, stop=stop_after_delay(HELD_SECONDS))
    try:
        with named_errors(one.subject):
            one.new.parent.mkdir(parents=True, exist_ok=True)
            patiently(one.old.replace, one.new)
    except RetryError as error:
        raise OSError(errno.EBUSY, HELD, str(one.subject)) from error.last_attempt.exception()
