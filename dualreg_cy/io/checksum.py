"""Tells files apart by their content."""

import hashlib
from pathlib import Path

from .reading import named_errors, regular_file


def checksum(path: Path) -> str:
    with named_errors(path), regular_file(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
