"""Normals by principal components of each point's neighbourhood."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY, acosf, copysignf, cosf, sqrt
from libc.stdint cimport int32_t

from .index cimport PointIndex, Tree, Walker, end_walk, reach_sq_for, start_walk, walk_around, walk_to
from .rigid cimport dot
from .simd cimport GROUP

cdef enum:
    LEAVES_PER_TASK = 8
    LEAVES_PER_SLAB = 8192  # between looks at Ctrl-C
    MIN_SUPPORT = 4  # three points fit a plane whatever they are

# Of the variances. One ring of a spinning lidar is narrower than this, and its normal would follow the range noise.
cdef float MIN_BREADTH = 0.03


cdef void least_axis(double xx, double xy, double xz, double yy, double yz, double zz, float* axis,
                     float* variances) noexcept nogil:
    """A covariance's eigenvalues, ascending, and the first one's eigenvector, in closed form."""
    cdef double mean = (xx + yy + zz) / 3
    cdef double a = xx - mean, b = yy - mean, c = zz - mean
    cdef double spread = sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6)
    axis[0], axis[1], axis[2] = 0, 0, 1
    variances[0] = variances[1] = variances[2] = mean
    if not spread > 0:
        return
    cdef double determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    cdef double cosine = cosf(acosf(max(-1.0, min(1.0, determinant / (2 * spread * spread * spread)))) / 3)
    cdef double sine = sqrt(max(0.0, 3 * (1 - cosine * cosine)))
    cdef double least = mean - spread * (cosine + sine)
    variances[0], variances[1] = max(0.0, least), max(0.0, mean - spread * (cosine - sine))
    variances[2] = mean + 2 * spread * cosine
    # Every row of the adjugate of (C - least I) lies along the eigenvector; the longest is the best conditioned.
    a, b, c = xx - least, yy - least, zz - least
    cdef double x = b * c - yz * yz, y = xz * yz - xy * c, z = xy * yz - xz * b
    cdef double along_x = x, along_y = a * c - xz * xz, along_z = a * b - xy * xy
    if along_y > along_x and along_y >= along_z:
        x, y, z = y, along_y, xy * xz - a * yz
    elif along_z > along_x:
        x, y, z = z, xy * xz - a * yz, along_z
    cdef double length = sqrt(x * x + y * y + z * z)
    if length > 0:
        axis[0], axis[1], axis[2] = x / length, y / length, z / length


cdef void _fit_plane(const float* points, int32_t own, const int32_t* ids, int n, float* normal,
                     float* variances) noexcept nogil:
    cdef float sx = 0, sy = 0, sz = 0, xx = 0, xy = 0, xz = 0, yy = 0, yz = 0, zz = 0, x, y, z
    cdef const float* centre = points + 3 * <Py_ssize_t>own
    cdef const float* point
    cdef int j
    for j in range(n):
        point = points + 3 * <Py_ssize_t>ids[j]
        x, y, z = point[0] - centre[0], point[1] - centre[1], point[2] - centre[2]
        sx, sy, sz = sx + x, sy + y, sz + z
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    cdef double share = 1.0 / max(n, 1), mx = sx * share, my = sy * share, mz = sz * share
    least_axis(xx * share - mx * mx, xy * share - mx * my, xz * share - mx * mz, yy * share - my * my,
               yz * share - my * mz, zz * share - mz * mz, normal, variances)


cdef bint spans_a_plane(int count, const float* variances) noexcept nogil:
    return count >= MIN_SUPPORT and variances[1] > MIN_BREADTH * variances[2]


cdef bint _normals_task(const Tree* tree, int first_leaf, float radius_sq, float wide_sq, int most, float* normals,
                        float* variances) noexcept nogil:
    cdef Walker walker = start_walk(tree), wide_walker = start_walk(tree)
    cdef int leaf, lane, count
    cdef Py_ssize_t own
    for leaf in range(first_leaf, min(tree.n_leaves, first_leaf + LEAVES_PER_TASK)):
        for lane in range(min(<int>GROUP, tree.n_points - leaf * GROUP)):
            own = tree.leaves[leaf].id[lane]
            count = walk_to(&walker, leaf, lane, radius_sq, most)
            _fit_plane(tree.points, own, walker.ids, count, normals + 3 * own, variances + 3 * own)
            if wide_sq > 0 and not spans_a_plane(count, variances + 3 * own):
                count = walk_to(&wide_walker, leaf, lane, wide_sq, most)
                _fit_plane(tree.points, own, wide_walker.ids, count, normals + 3 * own, variances + 3 * own)
                if not spans_a_plane(count, variances + 3 * own):
                    normals[3 * own] = normals[3 * own + 1] = normals[3 * own + 2] = 0
    return end_walk(&walker) | end_walk(&wide_walker)


def fit_normals(PointIndex index not None, double radius, int max_neighbours, int threads, double wide_radius=0):
    """Fits a plane around each point.

    index: IN PointIndex, of N points.
    radius: IN float, and max_neighbours: IN int, bound a neighbourhood. threads: IN int.
    wide_radius: IN float. Unless it is 0, a neighbourhood that spans no plane is widened to it, and if it still does
        not, the normal is 0.
    Returns unit normals of either sign, float32 (N, 3), and each neighbourhood's variances, ascending, float32 (N, 3).
    """
    cdef const Tree* tree = index.ready()
    cdef float[:, ::1] normals = np.empty((tree.n_points, 3), np.float32)
    cdef float[:, ::1] variances = np.empty((tree.n_points, 3), np.float32)
    cdef int slab, stop, leaf, failures = 0
    for slab in range(0, tree.n_leaves, LEAVES_PER_SLAB):
        stop = min(tree.n_leaves, slab + LEAVES_PER_SLAB)
        for leaf in prange(slab, stop, LEAVES_PER_TASK, nogil=True, num_threads=threads, schedule="dynamic"):
            failures += _normals_task(tree, leaf, radius * radius, wide_radius * wide_radius, max_neighbours,
                                      &normals[0, 0], &variances[0, 0])
        if failures:
            raise MemoryError
        PyErr_CheckSignals()
    return np.asarray(normals), np.asarray(variances)


def face_toward(const float[:, ::1] points, const float[:, ::1] normals, const float[::1] viewpoint):
    """The normals, each with the sign that faces the viewpoint.

    points, normals: IN float32 (N, 3).
    viewpoint: IN float32 (3,), in the points' frame.
    Returns float32 (N, 3).
    """
    cdef float[:, ::1] facing = np.empty((normals.shape[0], 3), np.float32)
    cdef Py_ssize_t i, k
    cdef float side
    with nogil:
        for i in range(normals.shape[0]):
            side = copysignf(1, dot(&normals[i, 0], &viewpoint[0]) - dot(&normals[i, 0], &points[i, 0]))
            for k in range(3):
                facing[i, k] = side * normals[i, k]
    return np.asarray(facing)


def roughness_at(PointIndex index not None, const float[:, ::1] places):
    """The RMS distance from their best plane of the 12 points nearest to each place.

    index: IN PointIndex. places: IN float32 (N, 3).
    Returns float32 (N,).
    """
    cdef const Tree* tree = index.ready()
    cdef Walker walker = start_walk(tree)
    cdef float[::1] variance = np.zeros(places.shape[0], np.float32)
    cdef float normal[3]
    cdef float variances[3]
    cdef Py_ssize_t i
    cdef int count
    with nogil:
        for i in range(places.shape[0]):
            count = walk_around(&walker, &places[i, 0], reach_sq_for(tree, &places[i, 0], 12), INFINITY, 12)
            if count:
                _fit_plane(tree.points, walker.ids[0], walker.ids, count, normal, variances)
                variance[i] = max(variances[0], 0)
    if end_walk(&walker):
        raise MemoryError
    return np.sqrt(variance)
