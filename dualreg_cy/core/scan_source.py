"""Where a scan's points come from."""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .cloud import Cloud, as_cloud
from .errors import InputError
from .options import ReadOptions
from .validation import local_path

NO_READ_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class ScanSource:
    """A file, one scan of a file that holds several, or a cloud in memory."""

    name: str  # for reports, so it holds no more of the user's folders than it takes to tell scans apart
    content: Path | Cloud
    options: ReadOptions = NO_READ_OPTIONS
    part: int | None = None  # its place among the file's several scans
    sha256: str | None = None  # of the whole file or cloud
    stamp: tuple[int, ...] | None = None  # the file's size and times of change, before its checksum was taken
    error: str | None = None  # why it cannot be read
    may_pass: bool = False  # the error is the storage's, and a retry may succeed

    @classmethod
    def of(cls, given: Any, role: str, options: ReadOptions = NO_READ_OPTIONS) -> "ScanSource":
        """Takes a path or any kind of cloud, and reads nothing. A cloud with no name is named after its `role`."""
        if isinstance(given, str | os.PathLike):
            return cls(local_path(given).name, Path(given), options.only(ReadOptions))
        if hasattr(given, "steps"):
            raise InputError(f"{role}: only `register` and `refine` take a staged scan; give its `cloud`, or its file")
        cloud = as_cloud(given, role)
        return cls(Path(cloud.name).name if cloud.name else role, cloud, options.only(ReadOptions))

    @property
    def path(self) -> Path | None:
        return self.content if isinstance(self.content, Path) else None

    @property
    def key(self) -> str:
        """The scan's identity by its content, whatever its file is called."""
        return f"{self.sha256}" if self.part is None else f"{self.sha256}-{self.part}"

    @property
    def label(self) -> str:
        """What an error calls the scan. Errors go to the user alone, so they may show the path."""
        return str(self.path or self.name)

    def as_part(self, part: int) -> "ScanSource":
        return replace(self, name=f"{self.name}#{part + 1}", part=part)


def split_name(name: str) -> tuple[str, int | None]:
    """Splits a scan's name into that of its file, and its place among the file's several scans."""
    file, _, number = name.rpartition("#")
    return (file, int(number) - 1) if file and number.isdecimal() and int(number) else (name, None)


def cloud_checksum(cloud: Cloud) -> str:
    sensor, crs = None if cloud.sensor is None else cloud.sensor.tolist(), cloud.crs and cloud.crs.to_wkt()
    digest = hashlib.sha256(repr((sensor, crs, cloud.metres_per_unit, list(cloud.fields))).encode())
    for values in (cloud.points, *cloud.fields.values()):
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
