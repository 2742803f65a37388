"""LAZ compression of point records, by whichever of lazrs and LASzip is right for the file."""

import signal
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

import laspy
import laszip
import lazrs
import numpy as np

from dualreg_cy.io.limits import CHUNK_BYTES

from .layout import LASZIP, WAVEFORM_FORMATS, Layout, Record

POINTWISE = 1  # the compressor of 2011, which has no chunks; lazrs panics on it
VARIABLE_CHUNKS = 0xFFFFFFFF
_PARAMETERS = struct.Struct("<H10xI16xH")  # compressor, points a chunk, items
_ITEM = struct.Struct("<HH2x")  # type, bytes
_LAYERS_BY_ITEM = {10: 9, 11: 1, 12: 2, 13: 1}  # of point formats 6 to 10
_LAYERED_EXTRA_BYTES = 14  # the item that has a layer for each byte
SOLVING_LAYERS = (
    lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL
    | lazrs.SELECTIVE_DECOMPRESS_Z
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
)
MAX_PARALLEL_CHUNK_BYTES = 4 * CHUNK_BYTES  # the parallel decoder holds whole chunks
MAX_POINTS_PER_BYTE = 1000  # identical points compress to about a hundredth of a byte

Transfer = Callable[[Any], None]
LaszipError = laszip.LaszipError


class DamagedLazError(Exception):
    """The compressed stream is cut short or corrupt."""


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Until the block ends. Raised in a call that a codec makes to the stream, it would pass for a faulty file."""
    handler, held = signal.getsignal(signal.SIGINT), list[tuple[int, Any]]()
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda number, frame: held.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for arrival in held:
            handler(*arrival)


def _uninterrupted(call: Callable[..., Any], *arguments: Any) -> Any:
    with _ctrl_c_held_back():
        return call(*arguments)


@contextmanager
def _caught() -> Iterator[None]:
    try:
        with _ctrl_c_held_back():
            yield
    except BaseException as error:
        # A Rust panic arrives as a BaseException that cannot be imported.
        if isinstance(error, Exception) or type(error).__name__ == "PanicException":
            raise DamagedLazError(str(error)) from error
        raise


def _layer_count(parameters: bytes) -> int:
    items = _ITEM.iter_unpack(parameters[_PARAMETERS.size :][: _PARAMETERS.unpack_from(parameters)[2] * _ITEM.size])
    return sum(size if kind == _LAYERED_EXTRA_BYTES else _LAYERS_BY_ITEM.get(kind, 0) for kind, size in items)


def _layered_chunks(stream: BinaryIO, layout: Layout, layers: int, end: int) -> Iterator[tuple[int, int]]:
    """The points and bytes that each chunk claims, for as long as they fit before `end`."""
    at, head = int(layout.header["points_at"]) + 8, struct.Struct(f"<{layout.record_bytes}x{1 + layers}I")
    while at + head.size <= end:
        stream.seek(at)
        points, *layer_bytes = head.unpack(stream.read(head.size))
        if (at := at + (size := head.size + sum(layer_bytes))) <= end:
            yield points, size


def point_range(stream: BinaryIO, layout: Layout, size_bytes: int) -> tuple[int, int]:
    """The fewest and most points that the compressed chunks can hold. Checks all that lazrs allocates by."""
    parameters = layout.find(LASZIP)[0].content()
    with _caught():
        compressor, chunk_points, _ = _PARAMETERS.unpack_from(parameters)
        if compressor == POINTWISE:
            return 0, size_bytes * MAX_POINTS_PER_BYTE
        if lazrs.LazVlr(parameters).item_size() != layout.record_bytes:
            raise ValueError("its LASzip record does not match its point format")
        points_at = stream.seek(int(layout.header["points_at"]))
        (table_at,) = struct.unpack("<q", stream.read(8))
        if table_at == -1:  # written to a pipe: the position is at the end
            stream.seek(size_bytes - 8)
            (table_at,) = struct.unpack("<q", stream.read(8))
        if not points_at < table_at <= size_bytes - 8:
            raise ValueError("its chunk table is missing")
        stream.seek(table_at)
        if struct.unpack("<4xI", stream.read(8))[0] > size_bytes // layout.record_bytes:
            raise ValueError("its chunk table claims more chunks than the file can hold")
        stream.seek(points_at)
        table = lazrs.read_chunk_table(stream, lazrs.LazVlr(parameters))
        if sum(size for _, size in table) > table_at - points_at:
            raise ValueError("its chunk table claims more bytes than the file holds")
        if layers := _layer_count(parameters):
            claimed = [size for _, size in _layered_chunks(stream, layout, layers, table_at)]
            if claimed != [size for _, size in table if size]:
                raise ValueError("its chunks are not of the sizes in its chunk table")
    most = sum(points for points, size in table if size)
    fewest = most if chunk_points == VARIABLE_CHUNKS else max(0, most - chunk_points)
    return fewest, min(most, size_bytes * MAX_POINTS_PER_BYTE)


def decompressor(stream: BinaryIO, layout: Layout, parallel: bool = True, with_fields: bool = True) -> Transfer:
    """A function that fills a buffer with the next records.

    Without fields, only the positions, classes and flags are sure to be right, and all of the first record.
    """
    parameters = layout.find(LASZIP)[0].content()
    with _caught():
        compressor, chunk_points, _ = _PARAMETERS.unpack_from(parameters)
        if compressor == POINTWISE:
            stream.seek(0)
            fill = laszip.LasUnZipper(stream).decompress_into
        else:
            stream.seek(int(layout.header["points_at"]))
            parallel &= chunk_points * layout.record_bytes <= MAX_PARALLEL_CHUNK_BYTES
            layers = lazrs.DecompressionSelection(lazrs.SELECTIVE_DECOMPRESS_ALL if with_fields else SOLVING_LAYERS)
            kind = lazrs.ParLasZipDecompressor if parallel else lazrs.LasZipDecompressor
            fill = kind(stream, parameters, layers).decompress_many

    def guarded(buffer: Any) -> None:
        with _caught():
            fill(buffer)

    return guarded


def readable_points(stream: BinaryIO, layout: Layout, promised: int) -> int:
    """About how many points a damaged file still yields."""
    found, buffer = 0, np.empty((100, layout.record_bytes), np.uint8)
    try:
        with _caught():
            if layers := _layer_count(layout.find(LASZIP)[0].content()):  # decoding would allocate what they claim
                chunks = _layered_chunks(stream, layout, layers, stream.seek(0, 2))
                return min(promised, sum(points for points, _ in chunks))
        fill = decompressor(stream, layout, parallel=False)
        while found + len(buffer) < promised:
            fill(buffer.reshape(-1))
            found += len(buffer)
    except DamagedLazError:
        pass
    return found


@contextmanager
def compressor(stream: BinaryIO, layout: Layout) -> Iterator[Transfer]:
    """Adds the LASzip record to the layout, and yields a function that writes records after its front."""
    extra_bytes = layout.record_bytes - laspy.PointFormat(layout.point_format).size
    parameters = lazrs.LazVlr.new_for_compression(layout.point_format, extra_bytes)
    layout.vlrs.append(Record(*LASZIP, b"LASzip", parameters.record_data()))
    points_at = stream.seek(len(layout.front()))
    if layout.point_format not in WAVEFORM_FORMATS:
        packer = _uninterrupted(lazrs.ParLasZipCompressor, stream, parameters)
        yield partial(_uninterrupted, packer.compress_many)
        _uninterrupted(packer.done)
        return
    # lazrs corrupts waveform fields. LASzip insists on writing a header of its own, so it gets a bare one that ends
    # where the real one will, and is then overwritten.
    bare = Layout.new(layout.point_format, layout.record_bytes)
    bare.header["minor"] = layout.minor
    bare_front = bare.front()
    bare.vlrs = layout.vlrs[-1:]
    stream.seek(points_at - len(bare.front()))
    zipper = _uninterrupted(laszip.LasZipper, stream, bare_front)
    yield partial(_uninterrupted, zipper.compress)
    _uninterrupted(zipper.done)
    stream.seek(points_at - layout.vlrs[-1].size_bytes)
    layout.vlrs[-1] = Record(*LASZIP, b"LASzip", stream.read(layout.vlrs[-1].size_bytes))
    stream.seek(0, 2)
