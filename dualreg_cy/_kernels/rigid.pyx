"""The least-squares rigid motion between paired points, by Horn's quaternion method. It equals the weighted SVD's."""

import numpy as np

from libc.string cimport memset

from .jacobi cimport diagonalise


cdef Misfit fit_motion(const Moments* sums, bint reflect, double* pose) noexcept nogil:
    """Writes the best rotation (or reflection) and its translation to pose. The weight must be positive."""
    cdef double s[3][3]
    cdef double m[4][4]
    cdef double vectors[4][4]
    cdef double v[3]
    cdef double u[3]
    cdef double spread = sums.squares / sums.weight
    cdef int j, k, high = 0, low = 0
    for j in range(3):
        v[j], u[j] = sums.v[j] / sums.weight, sums.u[j] / sums.weight
        spread -= v[j] * v[j] + u[j] * u[j]
    for j in range(3):
        for k in range(3):
            s[j][k] = sums.vu[j][k] / sums.weight - v[j] * u[k]
    m[0][0] = s[0][0] + s[1][1] + s[2][2]
    for j in range(3):
        m[0][j + 1] = m[j + 1][0] = s[(j + 1) % 3][(j + 2) % 3] - s[(j + 2) % 3][(j + 1) % 3]
        for k in range(3):
            m[j + 1][k + 1] = s[j][k] + s[k][j] - (m[0][0] if j == k else 0)
    diagonalise(m[0], 4, 1e-13, vectors[0])
    for k in range(1, 4):
        high = k if m[k][k] > m[high][high] else high
        low = k if m[k][k] < m[low][low] else low
    # A reflection is minus a rotation, so the lowest eigenvalue belongs to the best one.
    k = low if reflect else high
    set_rotation(vectors[0][k], vectors[1][k], vectors[2][k], vectors[3][k], pose)
    for j in range(3):
        if reflect:
            for k in range(3):
                pose[4 * j + k] *= -1
        pose[4 * j + 3] = u[j] - (pose[4 * j] * v[0] + pose[4 * j + 1] * v[1] + pose[4 * j + 2] * v[2])
    return Misfit(spread - 2 * m[high][high], spread + 2 * m[low][low])


cdef Moments moments_of(const float* table, Py_ssize_t stride, const int32_t* ids, int n) noexcept nogil:
    """Sums the moments of some columns of a table of matches."""
    cdef Moments sums
    cdef float pair[6]
    cdef int i, k
    memset(&sums, 0, sizeof(sums))
    for i in range(n):
        for k in range(6):
            pair[k] = table[k * stride + ids[i]]
        add_pair(&sums, pair, pair + 3, 1)
    return sums


def fit_pose(const float[:, ::1] table, const int32_t[::1] ids):
    """Finds the rigid motion that best fits some matches.

    table: IN float32 (12, P), from consensus.match_table.
    ids: IN int32 (K,), columns of the table; at least one.
    Returns the pose from source to target, float64 (4, 4).
    """
    if ids.shape[0] == 0:
        raise ValueError("a fit needs a match")
    cdef double[:, ::1] pose = np.eye(4)
    cdef Moments sums = moments_of(&table[0, 0], table.shape[1], &ids[0], ids.shape[0])
    fit_motion(&sums, False, &pose[0, 0])
    return np.asarray(pose)
