"""The integer coordinates of LAS point records: read, moved in place, and counted."""

import numpy as np

from libc.stdint cimport INT32_MAX, INT32_MIN, int32_t, int64_t, uint8_t
from libc.string cimport memcpy

cdef enum:
    RETURN_BYTE = 14

cdef double ROUNDER = 6755399441055744.0  # adding 1.5 × 2^52 rounds a double to a whole number


def record_points(const uint8_t[:, ::1] records, const double[::1] scale, const double[::1] offset):
    """Reads each record's position.

    records: IN uint8 (N, record length), which start with X, Y and Z as int32.
    scale, offset: IN float64 (3,), from those integers to the file's coordinates.
    Returns float64 (N, 3).
    """
    cdef double[:, ::1] points = np.empty((records.shape[0], 3))
    cdef int32_t cell
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(records.shape[0]):
            for k in range(3):
                memcpy(&cell, &records[i, 4 * k], 4)
                points[i, k] = cell * scale[k] + offset[k]
    return np.asarray(points)


def move_records(uint8_t[:, ::1] records, const double[:, ::1] transform):
    """Applies a matrix to each record's X, Y and Z.

    records: IN/OUT uint8 (N, record length), which start with X, Y and Z as int32.
    transform: IN float64 (3, 4) or (4, 4), from those integers to the new ones.
    Returns False if one would overflow. It stops there, with the records partly moved.
    """
    cdef double matrix[3][4]
    cdef int32_t x, y, z, cell
    cdef double moved
    cdef uint8_t* record
    cdef Py_ssize_t i, k
    memcpy(matrix, &transform[0, 0], sizeof(matrix))
    with nogil:
        for i in range(records.shape[0]):
            record = &records[i, 0]
            memcpy(&x, record, 4)
            memcpy(&y, record + 4, 4)
            memcpy(&z, record + 8, 4)
            for k in range(3):
                moved = matrix[k][0] * x + matrix[k][1] * y + matrix[k][2] * z + matrix[k][3]
                if not INT32_MIN <= moved <= INT32_MAX:
                    with gil:
                        return False
                cell = <int32_t>(moved + ROUNDER - ROUNDER)
                memcpy(record + 4 * k, &cell, 4)
    return True


def tally_records(const uint8_t[:, ::1] records, int return_mask):
    """Gathers what a LAS header says of its records.

    records: IN uint8 (N, record length), which start with X, Y and Z as int32.
    return_mask: IN int, the bits of byte 14 that hold the return number.
    Returns the lowest and the highest X, Y and Z, each int64 (3,), and the records of each return number, int64 (16,).
    """
    cdef int32_t cell[3]
    cdef int32_t low[3]
    cdef int32_t high[3]
    cdef int64_t[::1] returns = np.zeros(16, np.int64)
    cdef Py_ssize_t i, k
    low[:], high[:] = [INT32_MAX, INT32_MAX, INT32_MAX], [INT32_MIN, INT32_MIN, INT32_MIN]
    with nogil:
        for i in range(records.shape[0]):
            memcpy(cell, &records[i, 0], sizeof(cell))
            for k in range(3):
                low[k], high[k] = min(low[k], cell[k]), max(high[k], cell[k])
            returns[records[i, RETURN_BYTE] & return_mask & 15] += 1
    return np.array(low), np.array(high), np.asarray(returns)
