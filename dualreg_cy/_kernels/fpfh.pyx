"""Fast point feature histograms (Rusu, Blodow and Beetz, 2009): three histograms of 11 bins."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport sqrtf
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from .index cimport PointIndex, Tree, Walker, end_walk, start_walk, walk_to
from .simd cimport FPFH_BINS, FPFH_PADDED, GROUP

from .simd import aligned_floats

cdef enum:
    MAX_NEIGHBOURS = 256
    LEAVES_PER_TASK = 8
    LEAVES_PER_SLAB = 4096  # between looks at Ctrl-C
    LENGTH = 3 * FPFH_BINS


cdef struct Job:
    const Tree* tree
    const float* normals
    float radius_sq
    int most
    bint for_matching
    bint sign_free
    float* simple  # the SPFH of each point
    int32_t* neighbours  # in tree order, `most` a point
    float* distances_sq  # of those
    int32_t* counts
    float* descriptors


cdef bint _simple_task(const Job* job, int first_leaf) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef Walker walker = start_walk(tree)
    cdef float pairs[6][MAX_NEIGHBOURS]
    cdef int32_t histogram[LENGTH]
    cdef float point[3]
    cdef int32_t* kept
    cdef float* kept_sq
    cdef Py_ssize_t slot, own, other
    cdef int found, n, j, k
    memset(pairs, 0, sizeof(pairs))
    for slot in range(first_leaf * GROUP, min(tree.n_points, (first_leaf + LEAVES_PER_TASK) * GROUP)):
        own, n = tree.leaves[slot // GROUP].id[slot % GROUP], 0
        kept, kept_sq = job.neighbours + slot * job.most, job.distances_sq + slot * job.most
        found = walk_to(&walker, slot // GROUP, slot % GROUP, job.radius_sq, job.most)
        memcpy(point, tree.points + 3 * own, sizeof(point))
        for j in range(found):
            if walker.distance_sq[j] > 0:
                other = kept[n] = walker.ids[j]
                kept_sq[n] = walker.distance_sq[j]
                for k in range(3):
                    pairs[k][n] = tree.points[3 * other + k] - point[k]
                    pairs[3 + k][n] = job.normals[3 * other + k]
                n += 1
        tree.loops.pair_bins(pairs[0], MAX_NEIGHBOURS, n, job.normals + 3 * own, job.sign_free, histogram)
        for k in range(LENGTH):
            job.simple[own * FPFH_PADDED + k] = histogram[k] * (<float>100 / max(n, 1))
        memset(job.simple + own * FPFH_PADDED + LENGTH, 0, 4 * (FPFH_PADDED - LENGTH))
        job.counts[slot] = n
    return end_walk(&walker)


cdef void _spread_task(const Job* job, int first_leaf) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef float weights[MAX_NEIGHBOURS]
    cdef float around[FPFH_PADDED]
    cdef const int32_t* ids
    cdef float* out
    cdef float total
    cdef Py_ssize_t slot, own
    cdef int j, k
    for slot in range(first_leaf * GROUP, min(tree.n_points, (first_leaf + LEAVES_PER_TASK) * GROUP)):
        own, ids = tree.leaves[slot // GROUP].id[slot % GROUP], job.neighbours + slot * job.most
        for j in range(job.counts[slot]):
            weights[j] = job.radius_sq / job.distances_sq[slot * job.most + j]
        tree.loops.sum_rows(job.simple, ids, weights, job.counts[slot], around)
        total, out = 0, job.descriptors + own * LENGTH
        for k in range(FPFH_BINS):
            total += around[k]
        total = 100 / total if total > 0 else 0
        for k in range(LENGTH):
            out[k] = job.simple[own * FPFH_PADDED + k] + around[k] * total
        if job.for_matching:
            for k in range(LENGTH):
                out[k] = sqrtf(out[k] / 600)


def fpfh(PointIndex index not None, const float[:, ::1] normals, double radius, int max_neighbours, int threads, *,
         bint sign_free=False, bint for_matching=False):
    """A descriptor for each point.

    index: IN PointIndex, of N points.
    normals: IN float32 (N, 3), their normals.
    radius: IN float, and max_neighbours: IN int from 1 to 256, bound a neighbourhood. threads: IN int.
    sign_free: IN bool, fold the angles so that the normals' signs do not matter.
    for_matching: IN bool, take square roots and scale to unit length, so that Euclidean distance is Hellinger's.
    Returns float32 (N, 33). Without for_matching each histogram sums to 200, or to 0 if there is no neighbour.
    """
    cdef const Tree* tree = index.ready()
    cdef int n = tree.n_points, slab, stop, leaf, failures = 0
    if not 0 < max_neighbours <= MAX_NEIGHBOURS or normals.shape[0] != n:
        raise ValueError(f"FPFH needs a normal for each point and 1 to {MAX_NEIGHBOURS} neighbours")
    cdef float[:, ::1] simple = aligned_floats(n, FPFH_PADDED), descriptors = np.empty((n, LENGTH), np.float32)
    cdef int32_t[:, ::1] neighbours = np.empty((n, max_neighbours), np.int32)
    cdef float[:, ::1] distances_sq = np.empty((n, max_neighbours), np.float32)
    cdef int32_t[::1] counts = np.empty(n, np.int32)
    cdef Job job = Job(tree, &normals[0, 0], radius * radius, max_neighbours, for_matching, sign_free, &simple[0, 0],
                       &neighbours[0, 0], &distances_sq[0, 0], &counts[0], &descriptors[0, 0])
    for slab in range(0, tree.n_leaves, LEAVES_PER_SLAB):
        stop = min(tree.n_leaves, slab + LEAVES_PER_SLAB)
        for leaf in prange(slab, stop, LEAVES_PER_TASK, nogil=True, num_threads=threads, schedule="dynamic"):
            failures += _simple_task(&job, leaf)
        if failures:
            raise MemoryError
        PyErr_CheckSignals()
    for slab in range(0, tree.n_leaves, LEAVES_PER_SLAB):
        stop = min(tree.n_leaves, slab + LEAVES_PER_SLAB)
        for leaf in prange(slab, stop, LEAVES_PER_TASK, nogil=True, num_threads=threads, schedule="dynamic"):
            _spread_task(&job, leaf)
        PyErr_CheckSignals()
    return np.asarray(descriptors)
