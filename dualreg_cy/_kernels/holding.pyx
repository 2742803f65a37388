"""How much of an overlap resists each motion, from the sums of plane_icp."""

import numpy as np

from libc.math cimport sqrt
from libc.stddef cimport ptrdiff_t

from .jacobi cimport diagonalise
from .simd cimport PlaneSums
from .together cimport run_tasks

cdef double PRECISION = 1e-7  # the sums are of float32


cdef struct Holding:
    double matrix[6][6]
    double centre[3]
    double radius
    double sliding_hold
    double second_sliding_hold
    double hold


cdef struct Job:
    const PlaneSums* sums
    bint level
    Holding* found


cdef inline void _least_two(const Holding* holding, int n, double* least, double* second) noexcept nogil:
    """Finds the least eigenvalues of the matrix's last n rows and columns. Negative ones count as 0."""
    cdef double m[36]
    cdef int j, k
    for j in range(n):
        for k in range(n):
            m[j * n + k] = holding.matrix[6 - n + j][6 - n + k]
    diagonalise(m, n, PRECISION, NULL)
    least[0], second[0] = min(m[0], m[n + 1]), max(m[0], m[n + 1])
    for j in range(2, n):
        least[0], second[0] = min(least[0], m[j * (n + 1)]), min(second[0], max(least[0], m[j * (n + 1)]))
    least[0], second[0] = max(least[0], 0), max(second[0], 0)


cdef int _hold_task(const void* given, ptrdiff_t number, int seat) noexcept nogil:
    cdef const Job* job = <const Job*>given
    cdef const PlaneSums* sums = job.sums + number
    cdef Holding* out = job.found + number
    cdef double weight = max(sums.weight, 1e-30), mean_sq = sums.radius_sq / weight, radius_sq = mean_sq, unused
    cdef int j, k, a, b
    for k in range(3):
        out.centre[k] = sums.centre[k] / weight
        radius_sq -= out.centre[k] * out.centre[k]
    out.radius = sqrt(max(radius_sq, 1e-6 * mean_sq + 1e-60))
    for j in range(6):
        for k in range(6):
            out.matrix[j][k] = sums.system[j][k] - sums.discord[j][k]
    for j in range(3):  # turns become turns about the centre, in rows and then in columns
        a, b = (j + 1) % 3, (j + 2) % 3
        for k in range(6):
            out.matrix[j][k] += out.centre[b] * out.matrix[3 + a][k] - out.centre[a] * out.matrix[3 + b][k]
            out.matrix[j][k] /= out.radius
        for k in range(6):
            out.matrix[k][j] += out.centre[b] * out.matrix[k][3 + a] - out.centre[a] * out.matrix[k][3 + b]
            out.matrix[k][j] /= out.radius
    _least_two(out, 3, &out.sliding_hold, &out.second_sliding_hold)
    if job.level:
        _least_two(out, 4, &out.hold, &unused)
    else:
        _least_two(out, 6, &out.hold, &unused)
    return 0


def holding_of(sums, bint level, int threads):
    """Counts the points that resist each motion. Turns are about the overlap's centre, and count by how far it moves.

    Noise in the normals would seem to hold a flat surface in place, so its share is taken off.

    sums: IN plane_icp.SUMS_DTYPE (K,).
    level: IN bool, the only turn is about z. threads: IN int.
    Returns HOLDING_DTYPE (K,): that matrix; the overlap's centre and RMS radius; and what resists the weakest shift,
    the next weakest, and the weakest of all motions.
    """
    cdef const double[::1] given = sums.view(np.float64)
    found = np.empty(given.shape[0] * 8 // sizeof(PlaneSums), HOLDING_DTYPE)
    cdef double[::1] out = found.view(np.float64)
    cdef Job job = Job(<const PlaneSums*>&given[0], level, <Holding*>&out[0])
    run_tasks(_hold_task, &job, len(found), threads)
    return found


HOLDING_DTYPE = np.dtype([
    ("matrix", "f8", (6, 6)), ("centre", "f8", 3), ("radius", "f8"), ("sliding_hold", "f8"),
    ("second_sliding_hold", "f8"), ("hold", "f8"),
])
