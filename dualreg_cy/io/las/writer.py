"""Writes point records into a LAS or LAZ file, with true bounds and counts, on a grid that cannot overflow."""

import json
from collections.abc import Callable, Iterable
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
    WAVEFORM,
    Kind,
    Layout,
    Record,
)

APPLIED_TRANSFORM: Kind = (b"dualreg", 1)
APPLIED_TRANSFORM_VERSION = 1
COARSEST_STEP = 0.0005  # rounding then moves a point by less than half a millimetre, all axes together
STEPS_PER_EXTENT = 10_000  # at least, so that a small object keeps its detail
MAX_CELLS = 4.2e9  # of the 2^32 that int32 has, leaving room for a rounded offset
MAX_LEGACY_COUNT = 2**32 - 1


def choose_grid(
    layout: Layout, low: Floats, high: Floats, source_step: float | None, warn: Callable[[str], None]
) -> None:
    """Sets scale and offset for points within these bounds."""
    extent = float((high - low).max())
    step = min(COARSEST_STEP, source_step or np.inf)
    if extent > 0:
        step = min(step, 10 ** np.floor(np.log10(extent / STEPS_PER_EXTENT)))
    step = max(step, float(np.spacing(np.abs([low, high]).max())))
    if extent / step > MAX_CELLS:
        step = 10 ** np.ceil(np.log10(extent / MAX_CELLS))
        step = COARSEST_STEP if extent / MAX_CELLS <= COARSEST_STEP < step else step
        if step > COARSEST_STEP:
            warn(f"the cloud spans {extent:.4g} units, which forces a coordinate step of {step:g}")
    rounding = 10 ** np.floor(np.log10(step * 1e7))
    layout.header["scale"], layout.header["offset"] = step, np.round((low + high) / 2 / rounding) * rounding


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
