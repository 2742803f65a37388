"""Writes point records into a LAS or LAZ file, with true bounds and counts."""

import json
from collections.abc import Iterable
from contextlib import nullcontext
from typing import BinaryIO

import lazrs
import numpy as np
from numpy.typing import NDArray

from dualreg_cy._kernels.records import tally_records
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats

from . import laz
from .layout import (
    COMPRESSED_BIT,
    EVLR_HEAD,
    FIRST_EXTENDED_FORMAT,
    MAX_VLR_BYTES,
    OWN_USER,
    WAVEFORM,
    Kind,
    Layout,
    Record,
)

APPLIED_TRANSFORM: Kind = (OWN_USER, 1)
APPLIED_TRANSFORM_VERSION = 1
MAX_LEGACY_COUNT = 2**32 - 1


def record_transform(layout: Layout, transform: Floats) -> None:
    """Adds the matrix after any that earlier exports recorded."""
    content = json.dumps({"version": APPLIED_TRANSFORM_VERSION, "transform": transform.tolist()})
    layout.vlrs.append(Record(*APPLIED_TRANSFORM, b"Applied transform (JSON)", content.encode()))


def write_las(stream: BinaryIO, layout: Layout, blocks: Iterable[NDArray[np.uint8]], compress: bool) -> None:
    """The header goes in last, so that an unfinished file has no signature."""
    if oversized := [record for record in layout.vlrs if record.size_bytes > MAX_VLR_BYTES]:
        raise InputError(f"the record {oversized[0].description.decode(errors='replace')!r} is too long for a VLR")
    low, high, returns = np.full(3, np.inf), np.full(3, -np.inf), np.zeros(16, np.int64)
    extended = layout.point_format >= FIRST_EXTENDED_FORMAT
    stream.seek(len(layout.front()))
    try:
        with laz.compressor(stream, layout) if compress else nullcontext(stream.write) as write:
            for records in blocks:
                block_low, block_high, block_returns = tally_records(records, 15 if extended else 7)
                low, high, returns = np.minimum(low, block_low), np.maximum(high, block_high), returns + block_returns
                write(records.reshape(-1).data)
    except (lazrs.LazrsError, laz.LaszipError) as error:
        raise OSError(f"the compressed points could not be written; is the disk full? ({error})") from error
    header, count = layout.header, int(returns.sum())
    if layout.minor < 4 and count > MAX_LEGACY_COUNT:
        raise InputError(f"LAS 1.{layout.minor} cannot hold {count} points")
    header["format"] = layout.point_format | (COMPRESSED_BIT if compress else 0)
    header["max_min"] = (np.array([high, low]) * header["scale"] + header["offset"]).T
    header["count"], header["returns"] = count, returns[1:]
    legacy = layout.minor < 4 or (not extended and count <= MAX_LEGACY_COUNT)
    header["legacy_count"], header["legacy_returns"] = (count, returns[1:6]) if legacy else (0, 0)
    end = stream.seek(0, 2)
    header["waveform_at"], header["evlrs_at"], header["evlr_count"] = 0, end if layout.evlrs else 0, len(layout.evlrs)
    for record in layout.evlrs:
        if record.kind == WAVEFORM or layout.minor == 3:
            header["waveform_at"] = stream.tell()
        stream.write(record.head(EVLR_HEAD))
        stream.writelines(record.blocks())
    stream.seek(0)
    stream.write(layout.front())
