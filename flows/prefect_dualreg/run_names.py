"""Names for what has none, or shares one."""

import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dualreg_cy import Cloud

TAGGED_ROWS = 64  # enough to tell two clouds apart, at no cost


def tag_of(content: str | bytes) -> str:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return f"{zlib.crc32(data):08x}"


def name_of(subject: Any) -> str:
    """A file's name. Points with no name get a tag that stays the same from stage to stage."""
    if isinstance(subject, Cloud):
        return Path(subject.name).name if subject.name else name_of(subject.points)
    if isinstance(subject, np.ndarray | list):
        try:
            rows = np.asarray(subject[:: 1 + len(subject) // TAGGED_ROWS], float)
        except (TypeError, ValueError):  # the task itself will say what is wrong
            return "cloud"
        return f"cloud {tag_of(rows.tobytes())}"
    return Path(subject).name if isinstance(subject, str | os.PathLike) else str(subject)


def names_of(subjects: list[Any]) -> list[str]:
    """Loaded files of one name get the folders that tell them apart."""
    names, paths = [name_of(one) for one in subjects], [getattr(one, "path", None) for one in subjects]
    files = {path for path in paths if path}
    if len(set(names)) == len(names) or len(files) < len(names):
        return names
    if len({os.path.splitdrive(path)[0].lower() for path in files}) > 1:  # two drives have no folder in common
        return [str(path) for path in paths if path]
    return [os.path.relpath(path, os.path.commonpath(list(files))) for path in paths if path]
