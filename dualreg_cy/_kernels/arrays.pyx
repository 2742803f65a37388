"""Plain array work that NumPy does slowly on three columns, or by way of BLAS and its threads."""

import numpy as np

from .simd cimport active_loops

ctypedef fused Real:
    float
    double


cdef void _move(const Real* points, Py_ssize_t n, const double[:, :] transform, double* moved) noexcept nogil:
    cdef double m[3][4]
    cdef double x, y, z
    cdef Py_ssize_t i, k
    for i in range(3):
        for k in range(4):
            m[i][k] = transform[i, k]
    for i in range(n):
        x, y, z = points[3 * i], points[3 * i + 1], points[3 * i + 2]
        for k in range(3):
            moved[3 * i + k] = x * m[k][0] + y * m[k][1] + z * m[k][2] + m[k][3]


def move(points, transform):
    """Applies a transform to points.

    points: IN real (..., 3).
    transform: IN real (4, 4), or its first three rows.
    Returns float64 (..., 3).
    """
    cdef const double[:, :] matrix = np.asarray(transform, np.float64)
    cdef const float[::1] narrow
    cdef const double[::1] wide
    if points.shape[points.ndim - 1] != 3 or matrix.shape[0] < 3 or matrix.shape[1] != 4:
        raise ValueError("points have three coordinates, and a transform has four columns")
    moved = np.empty(points.shape)
    cdef double[::1] flat = moved.ravel()
    if points.dtype == np.float32:
        narrow = points.ravel()
        with nogil:
            _move(&narrow[0], flat.shape[0] // 3, matrix, &flat[0])
    else:
        wide = np.asarray(points, np.float64).ravel()
        with nogil:
            _move(&wide[0], flat.shape[0] // 3, matrix, &flat[0])
    return moved


def gram(rows, weights=None):
    """Computes (rows * weights) @ rows.T, as least squares need it.

    rows: IN real (K, N).
    weights: IN real (N,), or None for ones.
    Returns float64 (K, K).
    """
    cdef const double[:, ::1] table = np.ascontiguousarray(rows, np.float64)
    if weights is None:
        weights = np.ones(table.shape[1])
    cdef const double[::1] factors = np.ascontiguousarray(weights, np.float64)
    if factors.shape[0] != table.shape[1]:
        raise ValueError("each column needs a weight")
    sums = np.zeros((table.shape[0], table.shape[0]))
    cdef double[:, ::1] out = sums
    with nogil:
        active_loops().gram(&table[0, 0], table.shape[0], table.shape[1], &factors[0], &out[0, 0])
    return sums
