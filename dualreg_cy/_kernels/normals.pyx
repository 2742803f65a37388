"""Normals by principal components of each point's neighbourhood."""

import numpy as np

from libc.math cimport copysignf
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from .index cimport PointIndex, Walker, end_walk, nearest_several, reach_sq_around, set_queries, start_walk, walk_to
from .rigid cimport dot
from .simd cimport GROUP, MIN_BREADTH, Nearby, Planes, Queries, Tree, groups_of, id_in, lowest_bit, point_in
from .together cimport run_tasks

cdef enum:
    LEAVES_PER_TASK = 8
    MIN_SUPPORT = 4  # three points fit a plane whatever they are
    ROUGHNESS_POINTS = 12


cdef struct Job:
    const Tree* tree
    float radius_sq
    float wide_sq
    int most
    float* normals
    float* variances


cdef void _set_covariance(Planes* planes, int lane, const Tree* tree, const int32_t* slots, int n) noexcept nogil:
    cdef float sx = 0, sy = 0, sz = 0, xx = 0, xy = 0, xz = 0, yy = 0, yz = 0, zz = 0, x, y, z
    cdef const float* centre = point_in(tree, slots[0] if n else 0)
    cdef const float* point
    cdef float covariance[6]
    cdef int j
    for j in range(1, n):
        point = point_in(tree, slots[j])
        x, y, z = point[0] - centre[0], point[GROUP] - centre[GROUP], point[2 * GROUP] - centre[2 * GROUP]
        sx, sy, sz = sx + x, sy + y, sz + z
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    cdef double share = 1.0 / max(n, 1), mx = sx * share, my = sy * share, mz = sz * share
    covariance[:] = [xx * share - mx * mx, xy * share - mx * my, xz * share - mx * mz, yy * share - my * my,
                     yz * share - my * mz, zz * share - mz * mz]
    for j in range(6):
        planes.covariance[j][lane] = covariance[j]


cdef unsigned _fit_lanes(const Job* job, Walker* walker, int leaf, unsigned lanes, float radius_sq) noexcept nogil:
    """Fits around some of a leaf's points, and says which of those span no plane."""
    cdef int counts[GROUP]
    cdef Planes planes
    cdef unsigned left = lanes, narrow = 0
    cdef Py_ssize_t own
    cdef int lane, k
    memset(planes.covariance, 0, sizeof(planes.covariance))
    while left:
        lane, left = lowest_bit(left), left & (left - 1)
        counts[lane] = walk_to(walker, leaf * GROUP + lane, radius_sq, job.most)
        _set_covariance(&planes, lane, job.tree, walker.slots, counts[lane])
    job.tree.loops.fit_planes(&planes)
    while lanes:
        lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
        own = id_in(job.tree, leaf * GROUP + lane)
        for k in range(3):
            job.normals[3 * own + k], job.variances[3 * own + k] = planes.normal[k][lane], planes.variances[k][lane]
        if counts[lane] < MIN_SUPPORT or not planes.variances[1][lane] > MIN_BREADTH * planes.variances[2][lane]:
            narrow |= 1 << lane
    return narrow


cdef int _normals_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef const Job* job = <const Job*>given
    cdef const Tree* tree = job.tree
    cdef Walker walker = start_walk(tree), wide_walker = start_walk(tree)
    cdef unsigned narrow
    cdef int leaf
    for leaf in range(task * LEAVES_PER_TASK, min(tree.n_leaves, (task + 1) * LEAVES_PER_TASK)):
        narrow = _fit_lanes(job, &walker, leaf, (1 << min(<int>GROUP, tree.n_points - leaf * GROUP)) - 1, job.radius_sq)
        narrow = _fit_lanes(job, &wide_walker, leaf, narrow, job.wide_sq) if narrow and job.wide_sq > 0 else 0
        while narrow:
            memset(job.normals + 3 * <Py_ssize_t>id_in(tree, leaf * GROUP + lowest_bit(narrow)), 0, 3 * sizeof(float))
            narrow &= narrow - 1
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
    cdef Job job = Job(tree, radius * radius, wide_radius * wide_radius, max_neighbours, &normals[0, 0],
                       &variances[0, 0])
    run_tasks(_normals_task, &job, groups_of(tree.n_leaves, LEAVES_PER_TASK), threads)
    return np.asarray(normals), np.asarray(variances)


def face_toward(const float[:, ::1] points, const float[:, ::1] normals, const float[::1] viewpoint):
    """Gives each normal the sign that faces the viewpoint.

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
    """Measures the RMS distance of the 12 points nearest to each place from their best plane.

    index: IN PointIndex. places: IN float32 (N, 3).
    Returns float32 (N,).
    """
    cdef const Tree* tree = index.ready()
    cdef float[::1] variance = np.zeros(places.shape[0], np.float32)
    cdef int32_t slots[GROUP]
    cdef Nearby found[GROUP]
    cdef Queries queries
    cdef Planes planes
    cdef Py_ssize_t group
    cdef int n, i
    memset(&planes, 0, sizeof(planes))
    with nogil:
        for group in range(groups_of(places.shape[0], GROUP)):
            n = min(places.shape[0] - group * GROUP, <Py_ssize_t>GROUP)
            set_queries(&queries, &places[group * GROUP, 0], n)
            tree.loops.guess_nearest(tree, &queries, n, slots)
            for i in range(n):
                queries.limit_sq[i] = reach_sq_around(tree, slots[i], ROUGHNESS_POINTS)
            nearest_several(&tree, &queries, 1, n, ROUGHNESS_POINTS, found)
            for i in range(n):
                _set_covariance(&planes, i, tree, found[i].slot, found[i].count)
            tree.loops.fit_planes(&planes)
            memcpy(&variance[group * GROUP], planes.variances[0], n * sizeof(float))
    return np.sqrt(variance)
