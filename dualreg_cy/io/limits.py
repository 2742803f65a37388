"""Bounds on what a file may ask of the reader. docs/formats.md states them to users."""

CHUNK_POINTS = 500_000  # ten LAZ chunks, to keep a parallel decoder busy; 12 MB of coordinates
CHUNK_BYTES = 32 << 20  # of records, for formats with many fields
MAX_POINTS = 10**12
MAX_TEXT_HEADER_BYTES = 1 << 20
MAX_LAS_HEADER_BYTES = 256 << 20  # all VLRs together; EVLRs are streamed and have no limit
MAX_LINE_CHARACTERS = 1 << 20
MAX_LABEL_BYTES = 64  # a text cell, such as a point's name or code
MAX_FIELDS = 4096
MAX_SCANS = 65_535  # in a file or a survey: what point_source_id can tell apart


def rows_per_chunk(row_bytes: int) -> int:
    return max(1, min(CHUNK_POINTS, CHUNK_BYTES // max(1, row_bytes)))
