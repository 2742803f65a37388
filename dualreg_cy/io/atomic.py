"""Writes files so that they appear whole or not at all, and never in place of an input."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, cast

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError

from .reading import named_errors

PARTIAL_ENDING = ".dualreg-part"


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
        with named_errors(path):
            partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def remove_partial_files(folder: Path) -> None:
    """Clears what a killed writer left. Only for a folder in which nothing else is writing."""
    for partial in folder.glob(f".*{PARTIAL_ENDING}"):
        partial.unlink(missing_ok=True)


def refuse_overwriting(outputs: Iterable[PathArg], inputs: Iterable[PathArg]) -> None:
    """Raises if an output is a folder, another output, or an input under any name or link."""
    identities = {_identity(path): path for path in inputs}
    seen = set()
    for output in outputs:
        if (identity := _identity(output)) in identities:
            raise InputError(f"{output}: writing there would destroy the input {identities[identity]}")
        if identity in seen:
            raise InputError(f"{output}: two outputs would have this name")
        if os.path.isdir(output):  # noqa: PTH112
            raise InputError(f"{output}: it is a folder; name a file")
        seen.add(identity)


def _identity(path: PathArg) -> object:
    with suppress(OSError):
        status = Path(path).stat()
        return status.st_dev, status.st_ino
    return os.path.realpath(path)
