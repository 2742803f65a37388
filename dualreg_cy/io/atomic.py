"""Writes files so that they appear whole or not at all, and never in place of an input."""

import errno
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, cast

from tenacity import RetryError, Retrying, retry_if_exception, stop_after_delay, wait_exponential

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError

from .identity import identity
from .reading import named_errors
from .windows import may_be_held_open

PARTIAL_ENDING = ".dualreg-part"
HELD_SECONDS = 10.0  # a virus scanner or an indexer lets go within this; a viewer does not
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.02, 1.0  # most holds are over in a moment
HELD = "it is open in another program, or read-only; close it there and run again"

_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


@contextmanager
def only_while(check: Callable[[], None]) -> Iterator[None]:
    """Calls `check` now, and again before each file that the block writes takes its name. It objects by raising."""
    check()
    token = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(token)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream to a hidden file beside `path`, which takes its name once the block ends well."""
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_ENDING}")
    with named_errors(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        stream = partial.open("x+b")
    try:
        with stream:
            yield cast(BinaryIO, stream)
            stream.flush()
            os.fsync(stream.fileno())
        for check in _checks.get():
            check()
        with named_errors(path):
            _patiently(path, lambda: partial.replace(path))
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):  # it must not hide why the writing failed
            remove_file(partial)


def remove_file(path: Path) -> None:
    _patiently(path, lambda: path.unlink(missing_ok=True))


def _patiently(path: Path, change: Callable[[], object]) -> None:
    """A file that stays open is no InputError: it may be closed later, so a job tries again."""
    pauses = wait_exponential(FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS)
    try:
        Retrying(retry=retry_if_exception(may_be_held_open), wait=pauses, stop=stop_after_delay(HELD_SECONDS))(change)
    except RetryError as error:
        raise OSError(errno.EBUSY, HELD, str(path)) from error.last_attempt.exception()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def remove_partial_files(folder: Path) -> None:
    """Clears what a killed writer left. Only for a folder in which nothing else is writing."""
    for partial in folder.glob(f".*{PARTIAL_ENDING}"):
        remove_file(partial)


def refuse_overwriting(outputs: Iterable[PathArg], inputs: Iterable[PathArg]) -> None:
    """Raises if an output is a folder, another output, or an input under any name or link."""
    identities = {identity(path): path for path in inputs}
    seen = set()
    for output in outputs:
        if (own := identity(output)) in identities:
            raise InputError(f"{output}: writing there would destroy the input {identities[own]}")
        if own in seen:
            raise InputError(f"{output}: two outputs would have this name")
        if os.path.isdir(output):  # noqa: PTH112
            raise InputError(f"{output}: it is a folder; name a file")
        seen.add(own)
