"""One set of fields for scans that have different ones."""

from dataclasses import replace

import numpy as np

from dualreg_cy.io.cloud_file import Storage
from dualreg_cy.io.field_names import AXES, COLOUR, DEGREES, by_role, names_for, unused_name
from dualreg_cy.io.fields import FieldRange

from .columns import Column, Columns, ScanFields, rescaled
from .for_las import counts_standard_time
from .ranges import SIXTEEN_BIT, shared_ranges


def named_for_merging(columns: Columns) -> Columns:
    """Gives fields of one meaning one name, and frees point_source_id for the scan's number."""
    # Another spelling of scan_angle has another unit, and a lone "r" is no colour.
    own_names = (*AXES, *DEGREES, "scan_angle", *(() if names_for(COLOUR, columns) else COLOUR))
    roles = {name: role for role, name in by_role(columns).items() if role not in own_names}
    columns = {roles.get(name, name): column for name, column in columns.items()}
    if (original := columns.pop("point_source_id", None)) and not original.holds.within(0, 0):
        columns[unused_name("original_point_source_id", columns)] = replace(original, is_standard=True)
    return columns


def reconcile(scans: list[ScanFields], to_ply: bool) -> None:
    """Gives GPS time and intensity one meaning in all scans. The values that make way are kept under another name."""
    if any(map(counts_standard_time, scans)):
        for scan in (scan for scan in scans if counts_standard_time(scan) is False):
            # Seconds of the week cannot be converted, since no file says which week.
            scan.columns[unused_name("gps_week_seconds", scan.columns)] = scan.columns.pop(scan.roles.pop("gps_time"))
    lit = [(scan, one) for scan in scans if (one := scan.playing("intensity")) and not one.holds.within(0, 0)]
    bare = [column.holds for scan, column in lit if not scan.declared.intensity]
    for scan, _ in lit:
        scan.shared_intensity = scan.shared_intensity or shared_ranges(bare)
    if to_ply and len({scan.intensity_range(column.holds) for scan, column in lit}) > 1:
        for scan, column in lit:
            full = scan.intensity_range(column.holds)
            scan.columns[scan.roles["intensity"]] = rescaled(column, full, SIXTEEN_BIT, np.uint16)
            if not (full == SIXTEEN_BIT and column.holds.fits(*full)):
                scan.columns[unused_name("original_intensity", scan.columns)] = column


def part_unlike_shapes(scans: list[ScanFields], outputs: list[Columns]) -> None:
    """Renames a field that is, say, text in one scan and a number in another."""
    names: dict[tuple[str, tuple[int, ...]], str] = {
        (name, ()): name for columns in outputs for name, column in columns.items() if not column.holds.shape
    }
    taken = {name for columns in outputs for name in columns}
    for scan, columns in zip(scans, outputs, strict=True):
        for name in list(columns):
            if (key := (name, columns[name].holds.shape)) not in names:
                names[key] = unused_name(name, taken) if name in names.values() else name
                taken.add(names[key])
            if names[key] != name:
                scan.warn(f"its field {name!r} has another size than other scans', and is written as {names[key]!r}")
                columns[names[key]] = columns.pop(name)


def shared_fields(outputs: list[Columns], marks_no_data: bool) -> dict[str, FieldRange]:
    """What each field holds over all scans. `marks_no_data`: the format can name a value that stands for none."""
    names = dict.fromkeys(name for columns in outputs for name in columns)
    shared = {}
    for name in names:
        present = [columns[name] for columns in outputs if name in columns]
        # Text and raw bytes, like standard fields, read as empty where they are 0.
        is_bytes = all(column.holds.shape and column.holds.dtype == np.uint8 for column in present)
        absent = len(present) < len(outputs) and not is_bytes and not any(column.is_standard for column in present)
        shared[name] = _joined(present, absent, marks_no_data)
    return shared


def _joined(columns: list[Column], absent: bool, marks_no_data: bool) -> FieldRange:
    held = [column.holds for column in columns]
    joined = FieldRange(
        np.result_type(*(found.dtype for found in held)).newbyteorder("<"),
        held[0].shape,
        min(found.low for found in held),
        max(found.high for found in held),
        all(found.whole for found in held),
        any(found.gaps for found in held),
    )
    description = next((found.storage.description for found in held if found.storage), b"")
    alike = held[0].storage if all(found.storage == held[0].storage for found in held) else None
    storage = alike if alike and marks_no_data else Storage(joined.dtype, description=description)
    had_no_data = any(found.storage and found.storage.no_data for found in held)
    if marks_no_data and not storage.no_data and (absent or had_no_data):
        storage = _with_no_data(storage, joined)
    elif absent and not marks_no_data and joined.dtype.itemsize < 8:
        joined.dtype = np.promote_types(joined.dtype, np.float32)  # so that NaN can stand for none
    return replace(joined, storage=storage)


def _with_no_data(storage: Storage, found: FieldRange) -> Storage:
    """Takes an end of the integer type that no value reaches, or else NaN."""
    elements = found.shape[0] if found.shape else 1
    if storage.dtype.kind != "f":
        stored = (np.array([[found.low], [found.high]]) - (storage.offset or 0)) / (storage.scale or 1)
        limits = np.iinfo(storage.dtype)
        for end in (limits.max, limits.min):
            if not np.rint(stored.min()) <= end <= np.rint(stored.max()):
                return replace(storage, no_data=np.full(elements, end, f"<{storage.dtype.kind}8").tobytes())
        if storage.dtype.itemsize == 8:
            return storage  # no wider type holds these values
        storage = Storage(np.promote_types(found.dtype, np.float32), description=storage.description)
    return replace(storage, no_data=np.full(elements, np.nan, "<f8").tobytes())
