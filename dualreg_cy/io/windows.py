"""What Windows means by its errors. Python files them under POSIX's numbers, which lose the cause."""

import ctypes
import sys
from pathlib import Path

ACCESS_DENIED, SHARING_VIOLATION, LOCK_VIOLATION = 5, 32, 33
# The drive is not ready; the server, share or network is not found, busy, gone or silent; the device is gone.
STORAGE_FAULTS = (21, 51, 53, 54, 55, 59, 64, 67, 121, 1167, 1222, 1231, 1232)
GENERIC_READ, SHARE_ALL, OPEN_EXISTING, INVALID_HANDLE = 0x80000000, 7, 3, -1


def may_be_held_open(error: BaseException) -> bool:
    """Windows does not replace or remove a file that a program has open. For a read-only one it says the same."""
    return getattr(error, "winerror", None) in (ACCESS_DENIED, SHARING_VIOLATION, LOCK_VIOLATION)


def is_storage_fault(error: BaseException) -> bool:
    """Python reports these as a missing file, a lack of permission or a bad argument."""
    return getattr(error, "winerror", None) in STORAGE_FAULTS


def is_closed_to_readers(path: Path) -> bool:
    """As the target of a copy is, whose size is final from the start. `open` would say only "permission denied"."""
    if sys.platform != "win32":
        return False
    system = ctypes.WinDLL("kernel32", use_last_error=True)
    system.CreateFileW.restype = ctypes.c_ssize_t
    handle = system.CreateFileW(str(path), ctypes.c_uint32(GENERIC_READ), SHARE_ALL, None, OPEN_EXISTING, 0, None)
    if handle == INVALID_HANDLE:
        return ctypes.get_last_error() == SHARING_VIOLATION
    system.CloseHandle(ctypes.c_ssize_t(handle))
    return False
