"""The bytes around a LAS file's points. laspy rewrites records as it reads them, so they are kept raw here."""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from dualreg_cy.core.errors import InputError
from dualreg_cy.io.cloud_file import STANDARD_TIME_ZERO_S
from dualreg_cy.io.limits import CHUNK_BYTES, MAX_LAS_HEADER_BYTES

SIGNATURE = b"LASF"
HEADER = np.dtype(
    [
        ("signature", "S4"),
        ("file_source_id", "<u2"),
        ("encoding", "<u2"),
        ("guid", "V16"),
        ("major", "u1"),
        ("minor", "u1"),
        ("system", "S32"),
        ("software", "S32"),
        ("day", "<u2"),
        ("year", "<u2"),
        ("header_bytes", "<u2"),
        ("points_at", "<u4"),
        ("vlr_count", "<u4"),
        ("format", "u1"),
        ("record_bytes", "<u2"),
        ("legacy_count", "<u4"),
        ("legacy_returns", "<u4", 5),
        ("scale", "<f8", 3),
        ("offset", "<f8", 3),
        ("max_min", "<f8", (3, 2)),
        ("waveform_at", "<u8"),
        ("evlrs_at", "<u8"),
        ("evlr_count", "<u4"),
        ("count", "<u8"),
        ("returns", "<u8", 15),
        ("max_min_time", "<f8", 2),
        ("time_offset", "<u2"),
    ]
)
HEADER_BYTES = {0: 227, 1: 227, 2: 227, 3: 235, 4: 375, 5: 393}  # by minor version
STANDARD_TIME_BIT, EXTERNAL_WAVEFORM_BIT, WKT_BIT, TIME_OFFSET_BIT = 1, 4, 16, 64
TIME_OFFSET_STEP_S = 1e6
FORMAT_BITS, COMPRESSED_BIT = 0x3F, 0x80
FIRST_EXTENDED_FORMAT = 6
WAVEFORM_FORMATS = (4, 5, 9, 10)
VLR_HEAD, EVLR_HEAD = struct.Struct("<H16sHH32s"), struct.Struct("<H16sHQ32s")
MAX_VLR_BYTES = 0xFFFF

Kind = tuple[bytes, int]
LASZIP: Kind = (b"laszip encoded", 22204)
EXTRA_BYTES: Kind = (b"LASF_Spec", 4)
WAVEFORM: Kind = (b"LASF_Spec", 65535)
PROJECTION_USER, OWN_USER, COPC_USER = b"LASF_Projection", b"dualreg", b"copc"
_WAVEFORM_KINDS = range(100, 355)
_LAX_INDEX: Kind = (b"LAStools", 30)


@dataclass(frozen=True)
class Record:
    """A VLR or an EVLR. An EVLR can be gigabytes of waveforms, so it stays in its file until it is needed."""

    user: bytes
    number: int
    description: bytes
    data: bytes = b""
    stored_at: tuple[Path, int, int] | None = None  # file, offset, length
    reserved: int = 0

    @property
    def kind(self) -> Kind:
        return self.user.partition(b"\0")[0], self.number

    @property
    def is_about_storage(self) -> bool:
        """Whether it describes the compression or is a spatial index, and so is false of any rewritten file."""
        return self.kind[0] in (COPC_USER, b"entwine") or self.kind in (LASZIP, _LAX_INDEX)

    @property
    def is_about_fields(self) -> bool:
        return self.kind in (EXTRA_BYTES, WAVEFORM) or (self.kind[0] == WAVEFORM[0] and self.number in _WAVEFORM_KINDS)

    @property
    def size_bytes(self) -> int:
        return self.stored_at[2] if self.stored_at else len(self.data)

    def blocks(self) -> Iterator[bytes]:
        if not self.stored_at:
            yield self.data
            return
        path, offset, length = self.stored_at
        with path.open("rb") as stream:
            stream.seek(offset)
            for done in range(0, length, CHUNK_BYTES):
                if len(block := stream.read(wanted := min(CHUNK_BYTES, length - done))) < wanted:
                    raise InputError(f"{path}: the file shrank while it was being read")
                yield block

    def content(self) -> bytes:
        return next(self.blocks(), b"")

    def head(self, form: struct.Struct) -> bytes:
        return form.pack(self.reserved, self.user, self.number, self.size_bytes, self.description)


@dataclass
class Layout:
    header: NDArray[Any]  # one HEADER record
    after_header: bytes = b""
    vlrs: list[Record] = field(default_factory=list)
    after_vlrs: bytes = b""
    evlrs: list[Record] = field(default_factory=list)

    @classmethod
    def new(cls, point_format: int, record_bytes: int) -> "Layout":
        header = np.zeros((), HEADER)
        header["signature"], header["major"], header["minor"] = SIGNATURE, 1, 4
        header["format"], header["record_bytes"], header["scale"] = point_format, record_bytes, 1
        return cls(header)

    @property
    def minor(self) -> int:
        return int(self.header["minor"])

    @property
    def point_format(self) -> int:
        return int(self.header["format"]) & FORMAT_BITS

    @property
    def record_bytes(self) -> int:
        return int(self.header["record_bytes"])

    @property
    def time_shift_s(self) -> float:
        """What makes adjusted standard time of the stored times, since LAS 1.5 may count from another zero."""
        has_own_zero = self.minor >= 5 and self.header["encoding"] & TIME_OFFSET_BIT
        return int(self.header["time_offset"]) * TIME_OFFSET_STEP_S - STANDARD_TIME_ZERO_S if has_own_zero else 0.0

    @property
    def file_from_cells(self) -> NDArray[np.float64]:
        matrix = np.diag([*self.header["scale"], 1.0])
        matrix[:3, 3] = self.header["offset"]
        return matrix

    def find(self, kind: Kind) -> list[Record]:
        return [record for record in self.vlrs + self.evlrs if record.kind == kind]

    def remove(self, unwanted: Callable[[Record], bool]) -> None:
        self.vlrs = [record for record in self.vlrs if not unwanted(record)]
        self.evlrs = [record for record in self.evlrs if not unwanted(record)]

    def front(self) -> bytes:
        """Everything before the points, with the header's sizes made true."""
        rest = b"".join(record.head(VLR_HEAD) + record.data for record in self.vlrs) + self.after_vlrs
        size = HEADER_BYTES[self.minor] + len(self.after_header)
        self.header["header_bytes"], self.header["points_at"] = size, size + len(rest)
        self.header["vlr_count"] = len(self.vlrs)
        return self.header.tobytes()[: HEADER_BYTES[self.minor]] + self.after_header + rest


def read_layout(stream: BinaryIO, path: Path, size_bytes: int, warn: Callable[[str], None]) -> Layout:
    start = stream.read(HEADER.itemsize)
    if len(start) < HEADER_BYTES[0]:
        raise InputError(f"{path}: the file is truncated: it ends inside its LAS header, after {len(start)} bytes")
    major, minor = start[24:26]
    if major != 1 or minor not in HEADER_BYTES:
        raise InputError(f"{path}: LAS version {major}.{minor} is not supported (1.0 to 1.5 are)")
    claimed_bytes = int.from_bytes(start[94:96], "little")
    # Some writers mark a file 1.3 and leave out that version's one new field.
    known_bytes = HEADER_BYTES[2 if minor == 3 and claimed_bytes < HEADER_BYTES[3] else minor]
    header = np.frombuffer(bytearray(start[:known_bytes].ljust(HEADER.itemsize, b"\0")), HEADER).reshape(())
    points_at = int(header["points_at"])
    if not known_bytes <= claimed_bytes <= points_at:
        raise InputError(f"{path}: the header is damaged: {claimed_bytes} bytes long, with points at byte {points_at}")
    if points_at > size_bytes:
        promised = int(header["count"] or header["legacy_count"])
        raise InputError(f"{path}: the file is truncated: its header promises {promised} points, but 0 were found")
    if points_at > MAX_LAS_HEADER_BYTES:
        raise InputError(f"{path}: its header and VLRs take {points_at} bytes; the limit is {MAX_LAS_HEADER_BYTES}")
    stream.seek(0)
    front = stream.read(points_at)
    layout, at = Layout(header, front[known_bytes:claimed_bytes]), claimed_bytes
    while len(layout.vlrs) < header["vlr_count"] and at + VLR_HEAD.size <= points_at:
        reserved, user, number, length, description = VLR_HEAD.unpack_from(front, at)
        if (end := at + VLR_HEAD.size + length) > points_at:
            break
        layout.vlrs.append(Record(user, number, description, front[end - length : end], None, reserved))
        at = end
    if len(layout.vlrs) < header["vlr_count"]:
        warn(f"its header promises {header['vlr_count']} VLRs, but {len(layout.vlrs)} fit before the points")
    layout.after_vlrs, layout.evlrs = front[at:], _read_evlrs(stream, path, header, size_bytes)
    return layout


def _read_evlrs(stream: BinaryIO, path: Path, header: NDArray[Any], size_bytes: int) -> list[Record]:
    found: dict[int, Record] = {}
    waveform_at = 0 if header["encoding"] & EXTERNAL_WAVEFORM_BIT else int(header["waveform_at"])
    for at, count in ((int(header["evlrs_at"]), int(header["evlr_count"])), (waveform_at, int(waveform_at > 0))):
        for _ in range(count):
            if not int(header["points_at"]) <= at <= size_bytes - EVLR_HEAD.size:
                break
            stream.seek(at)
            reserved, user, number, length, description = EVLR_HEAD.unpack(stream.read(EVLR_HEAD.size))
            if at + EVLR_HEAD.size + length > size_bytes:
                break
            found[at] = Record(user, number, description, b"", (path, at + EVLR_HEAD.size, length), reserved)
            at += EVLR_HEAD.size + length
    return [found[at] for at in sorted(found)]
