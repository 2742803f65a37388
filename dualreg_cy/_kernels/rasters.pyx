"""Images of heights in plan: points to cells, blurring, slopes, and values between the cells."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset


def extremes(const double[:, ::1] points, int rows, int columns):
    """Finds each cell's lowest and highest point. A cell reaches half a unit each way from its row and column.

    points: IN float64 (N, 3), as row, column and height. Those off the grid are left out.
    rows, columns: IN int.
    Returns float32 (3, 2, rows, columns): the coordinates of the lowest and the highest. Then float32 (rows, columns):
    1 in the cells with points. The others are 0 in both.
    """
    cdef double[:, ::1] spans = np.tile([INFINITY, -INFINITY], (rows * columns, 1))
    cdef Py_ssize_t[:, ::1] chosen = np.zeros((rows * columns, 2), np.intp)
    cdef float[:, :, ::1] images = np.zeros((3, 2, rows * columns), np.float32)
    cdef float[::1] filled = np.zeros(rows * columns, np.float32)
    cdef double row, column, z
    cdef Py_ssize_t i, cell, layer, k
    with nogil:
        for i in range(points.shape[0]):
            row, column, z = points[i, 0] + 0.5, points[i, 1] + 0.5, points[i, 2]
            if 0 <= row < rows and 0 <= column < columns:
                cell = <Py_ssize_t>row * columns + <Py_ssize_t>column
                chosen[cell, 0] += (i - chosen[cell, 0]) * (z <= spans[cell, 0])
                chosen[cell, 1] += (i - chosen[cell, 1]) * (z >= spans[cell, 1])
                spans[cell, 0], spans[cell, 1] = min(spans[cell, 0], z), max(spans[cell, 1], z)
        for cell in range(filled.shape[0]):
            if spans[cell, 0] <= spans[cell, 1]:
                filled[cell] = 1
                for layer in range(2):
                    for k in range(3):
                        images[k, layer, cell] = points[chosen[cell, layer], k]
    return np.asarray(images).reshape(3, 2, rows, columns), np.asarray(filled).reshape(rows, columns)


cdef inline void _add_scaled(float* total, const float* values, float weight, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        total[i] += weight * values[i]


def blurred(images, const float[::1] taps):
    """Convolves each image with the same taps down and across, with zeros beyond its edges.

    images: IN float32 (..., rows, columns).
    taps: IN float32 (T,), symmetric, with T odd.
    Returns float32, of the images' shape.
    """
    cdef Py_ssize_t rows = images.shape[images.ndim - 2], columns = images.shape[images.ndim - 1]
    cdef const float[:, :, ::1] given = np.ascontiguousarray(images).reshape(-1, rows, columns)
    cdef float[:, :, ::1] out = np.zeros_like(given)
    cdef Py_ssize_t reach = taps.shape[0] // 2, layer, row, k
    cdef float[::1] line = np.empty(columns + 2 * reach, np.float32)
    with nogil:
        for layer in range(given.shape[0]):
            for row in range(rows):
                memset(&line[0], 0, line.shape[0] * sizeof(float))
                for k in range(max(0, row - reach), min(rows, row + reach + 1)):
                    _add_scaled(&line[reach], &given[layer, k, 0], taps[k - row + reach], columns)
                for k in range(2 * reach + 1):
                    _add_scaled(&out[layer, row, 0], &line[k], taps[k], columns)
    return np.asarray(out).reshape(images.shape)


def changes(images, known):
    """Takes central differences at each cell, down and across. Steps to unknown cells count as 0.

    images: IN float32 (..., rows, columns).
    known: IN bool (rows, columns).
    Returns float32 (2, ..., rows, columns).
    """
    cdef const uint8_t[:, ::1] flags = np.ascontiguousarray(known).view(np.uint8)
    cdef Py_ssize_t rows = flags.shape[0], columns = flags.shape[1], layer, row, i
    if images.shape[images.ndim - 2:] != known.shape:
        raise ValueError("each cell must be known or not")
    cdef const float[:, :, ::1] given = np.ascontiguousarray(images).reshape(-1, rows, columns)
    cdef float[:, :, :, ::1] out = np.zeros((2, given.shape[0], rows, columns), np.float32)
    cdef float[::1] steps = np.empty(columns, np.float32)
    with nogil:
        for layer in range(given.shape[0]):
            for row in range(rows):
                _half_steps(&given[layer, row, 0], &flags[row, 0], 1, columns - 1, &steps[0])
                for i in range(2):
                    _add_scaled(&out[1, layer, row, i], &steps[0], 1, columns - 1)
                if row:
                    _half_steps(&given[layer, row - 1, 0], &flags[row - 1, 0], columns, columns, &steps[0])
                    _add_scaled(&out[0, layer, row - 1, 0], &steps[0], 1, columns)
                    memcpy(&out[0, layer, row, 0], &steps[0], columns * sizeof(float))
    return np.asarray(out).reshape(2, *images.shape)


cdef inline void _half_steps(const float* values, const uint8_t* known, Py_ssize_t step, Py_ssize_t n,
                             float* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = (values[i + step] - values[i]) * (known[i] & known[i + step]) * <float>0.5


def sampled(images, x, y):
    """Interpolates each image between its cells, with 0 outside. SciPy would work out the weights for each anew.

    images: IN float32 (L, rows, columns).
    x, y: IN real, of one shape: rows and columns.
    Returns float32 (L, *x.shape).
    """
    cdef const float[:, :, ::1] given = np.ascontiguousarray(images, np.float32)
    cdef const double[:, ::1] places = np.array([x, y], np.float64).reshape(2, -1)
    cdef float[:, ::1] out = np.zeros((given.shape[0], places.shape[1]), np.float32)
    cdef Py_ssize_t i, layer
    cdef Between cell
    with nogil:
        for i in range(places.shape[1]):
            if find_between(&cell, places[0, i], places[1, i], given.shape[1], given.shape[2]):
                for layer in range(given.shape[0]):
                    out[layer, i] = value_between(&cell, &given[layer, 0, 0])
    return np.asarray(out).reshape(given.shape[0], *x.shape)
