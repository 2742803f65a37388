"""The record of what we wrote in a folder. A file is ours only while it is, byte for byte, what the record says."""

import os
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from dualreg_cy.io.checksum import checksum
from dualreg_cy.io.identity import Stamp, stamp

OWN_FOLDER, RECORD_FILE = ".dualreg", "written.json"


class WrittenFile(BaseModel):
    sha256: str
    in_survey: bool = False  # it belongs to the survey that the folder's report describes
    recipe: str = ""  # stands for all that it was made from, so that a job can tell that it is up to date
    warnings: list[str] = []  # that writing it gave


class Record(BaseModel):
    schema_version: Literal[1] = 1
    files: dict[str, WrittenFile] = {}  # by their paths from the folder


def read_record(folder: Path) -> dict[str, WrittenFile]:
    """Reads a folder's record. If it is missing or damaged, no file is ours, and so none can be lost."""
    try:
        return Record.model_validate_json((folder / OWN_FOLDER / RECORD_FILE).read_bytes()).files
    except (FileNotFoundError, NotADirectoryError, PermissionError, ValueError):
        return {}


class Checksums:
    """Takes the checksums of files, and reads each again only if it has changed."""

    def __init__(self) -> None:
        self._known: dict[tuple[Path, Stamp], str] = {}

    def of(self, path: Path) -> str | None:
        """Returns None for a link, for anything else that is no plain file, and for a file that may not be read."""
        if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
            return None
        if (key := (path, stamp(path))) not in self._known:
            self._known[key] = checksum(path)
        return self._known[key]

    def match(self, path: Path, written: WrittenFile | None) -> bool:
        return written is not None and self.of(path) == written.sha256
