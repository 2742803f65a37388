"""What every format's reader provides."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats

from .crs.georeference import Georeference
from .crs.stated import with_unit
from .limits import rows_per_chunk
from .text.axis_names import axis_columns

Fields = dict[str, NDArray[Any]]

# Binary float32 coordinates of this size are spaced 2 mm apart or more, which a survey notices.
FLOAT32_COARSE_COORDINATE = 16_384
FULL_SCALE = 0xFFFF  # of colour and intensity in LAS
STANDARD_TIME_ZERO_S = 1e9  # the GPS time from which LAS's adjusted standard time counts
LEICA_INTENSITY = (-2048, 2047)  # the range of PTS


def column_names(given: str) -> tuple[str, ...]:
    """Splits a header row such as "id,y,x,z", and refuses one that does not name each coordinate once."""
    words = re.split(r"[,;\t|]" if re.search(r"[,;\t|]", given) else r"\s+(?![\s(\[])", given.strip())
    names = tuple(name.strip().strip("\"'") for name in words)

    def refuse(doubt: str) -> NoReturn:
        raise InputError(f"columns: {','.join(names)!r} {doubt}; write it as in --columns id,y,x,z")

    axis_columns(names, refuse)
    return names


@dataclass(frozen=True)
class Storage:
    """How a file packs a field: value = stored × scale + offset, for each of its elements."""

    dtype: np.dtype[Any]
    scale: tuple[float, ...] = ()
    offset: tuple[float, ...] = ()
    no_data: bytes = b""  # eight bytes an element, as in LAS
    description: bytes = field(default=b"", compare=False)


@dataclass(frozen=True)
class Declarations:
    """What a file, or its format, says that a scan's fields mean."""

    intensity: tuple[float, float] | None = None  # the least and the greatest possible
    colour: tuple[float, float] | None = None
    standard_gps_time: bool | None = None  # as opposed to seconds of the week
    storage: dict[str, Storage] = field(default_factory=dict)


@dataclass(frozen=True)
class Chunk:
    points: Floats  # in the file's frame; NaN where a row has no position
    fields: Fields = field(default_factory=dict)
    scan: int = 0  # of the file's several
    cells: NDArray[Any] | None = None  # each point's row and column, where only its place in the file tells them

    def rows(self, kept: NDArray[Any]) -> "Chunk":
        fields = {name: values[kept] for name, values in self.fields.items()}
        return Chunk(self.points[kept], fields, self.scan, None if self.cells is None else self.cells[kept])

    def valid(self) -> "Chunk":
        return self if np.isfinite(self.points).all() else self.rows(np.asarray(np.isfinite(self.points).all(axis=1)))


class CloudFile(ABC):
    """A cloud on disk. Making one reads and checks the header; the points are read on demand."""

    format: str

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = path.name  # in warnings, which go into reports and so must not show folders
        self.is_forced = False  # the user wants it written even where that spoils something
        self.count: int | None = None  # rows, if the header says
        self.georeference = Georeference()
        self.steps: Floats | None = None  # of X, Y and Z, if they are stored as integers
        self._notes: dict[str, None] = {}
        self.beyond_points: list[str] = []  # content that an export in another format cannot hold
        self.start_times: dict[int, float] = {}  # GPS seconds, of the scans that have one and have been read

    @cached_property
    def size_bytes(self) -> int:
        return self.path.stat().st_size

    @abstractmethod
    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        """All rows, or those of one scan of several, in the file's order."""

    def sensors(self) -> list[Floats | None]:
        """For each scan in the file, where the scanner stood, if the file says."""
        return [None]

    def own_frame(self, scan: int) -> Floats:
        """From the frame that a scan's points are stored in to the file's, in which `chunks` gives them."""
        return np.eye(4)

    def declarations(self, scan: int) -> Declarations:
        return Declarations()

    def take_unit(self, unit: str | None) -> None:
        """Fills in the unit that the user gives, unless the file declares its own."""
        self.georeference = with_unit(self.georeference, unit)

    @property
    def warnings(self) -> list[str]:
        return [f"{self.name}: {note}" for note in self._notes]

    def warn(self, message: str) -> None:
        self._notes[message] = None

    def refuse_unless_forced(self, cause: str) -> None:
        if not self.is_forced:
            raise self.error(f"{cause}; --force writes it all the same")
        self.warn(f"{cause}; it is written because of force")

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def truncated(self, promised: int, found: int) -> InputError:
        return self.error(f"the file is truncated: its header promises {promised} points, but {found} were found")

    def _binary_rows(self, stream: BinaryIO, dtype: np.dtype[Any], count: int) -> Iterator[NDArray[Any]]:
        for done in range(0, count, rows_per_chunk(dtype.itemsize)):
            rows = np.empty(min(count - done, rows_per_chunk(dtype.itemsize)), dtype)
            if (read := stream.readinto(rows.view(np.uint8))) < rows.nbytes:  # type: ignore[attr-defined]
                raise self.truncated(count, done + read // dtype.itemsize)
            yield rows

    def _split_off_points(self, columns: Fields, axes: list[str]) -> Chunk:
        with np.errstate(invalid="ignore"):
            points = np.stack([columns[axis] for axis in axes], axis=1, dtype=np.float64)
        single = any(columns[axis].dtype.str[1:] == "f4" for axis in axes)
        if single and (nearest := np.abs(points).min(axis=0).max()) >= FLOAT32_COARSE_COORDINATE:
            self.warn(
                f"its coordinates are stored as float32, which has rounded them to {np.spacing(np.float32(nearest)):g}"
                " units; save the original with double precision"
            )
        return Chunk(points, {name: values for name, values in columns.items() if name not in axes})
