"""Fast point feature histograms (Rusu, Blodow and Beetz, 2009): three histograms of 11 bins."""

import numpy as np

from libc.math cimport sqrtf
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t
from libc.string cimport memset

from .index cimport PointIndex, Walker, end_walk, start_walk, walk_to
from .simd cimport FPFH_BINS, FPFH_PADDED, GROUP, Tree, groups_of, id_in, point_in
from .together cimport run_tasks

from .simd import aligned_floats

cdef enum:
    MAX_NEIGHBOURS = 256
    POINTS_PER_TASK = 4 * GROUP
    LENGTH = 3 * FPFH_BINS


cdef struct Job:
    # All but the descriptors are by slot.
    const Tree* tree
    const float* oriented  # each point, then its normal
    float radius_sq
    int most
    bint for_matching
    bint sign_free
    float* simple  # the SPFH of each point
    int32_t* neighbours  # `most` a point
    float* weights  # of those
    int32_t* counts
    float* descriptors


cdef int _simple_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef Job job = (<const Job*>given)[0]
    cdef Walker walker = start_walk(job.tree)
    cdef float pairs[6][MAX_NEIGHBOURS]
    cdef float distances_sq[MAX_NEIGHBOURS]
    cdef int32_t histogram[LENGTH]
    cdef const float* other
    cdef int32_t* kept
    cdef Py_ssize_t slot
    cdef float share
    cdef int found, n, j, k
    memset(pairs, 0, sizeof(pairs))
    for slot in range(task * POINTS_PER_TASK, min(job.tree.n_points, (task + 1) * POINTS_PER_TASK)):
        found, kept, n = walk_to(&walker, slot, job.radius_sq, job.most), job.neighbours + slot * job.most, 0
        for j in range(found):
            kept[n], distances_sq[n] = walker.slots[j], walker.distance_sq[j]
            n += distances_sq[n] > 0
        for j in range(n):
            other = job.oriented + 6 * <Py_ssize_t>kept[j]
            for k in range(6):
                pairs[k][j] = other[k]
        for j in range(n):
            job.weights[slot * job.most + j] = job.radius_sq / distances_sq[j]
        job.tree.loops.pair_bins(pairs[0], MAX_NEIGHBOURS, n, job.oriented + 6 * slot, job.sign_free, histogram)
        share, job.counts[slot] = <float>100 / max(n, 1), n
        for k in range(LENGTH):
            job.simple[slot * FPFH_PADDED + k] = histogram[k] * share
        memset(job.simple + slot * FPFH_PADDED + LENGTH, 0, 4 * (FPFH_PADDED - LENGTH))
    return end_walk(&walker)


cdef int _spread_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef Job job = (<const Job*>given)[0]
    cdef float around[FPFH_PADDED]
    cdef float* out
    cdef float total
    cdef Py_ssize_t slot, first
    cdef int k
    for slot in range(task * POINTS_PER_TASK, min(job.tree.n_points, (task + 1) * POINTS_PER_TASK)):
        first = slot * job.most
        job.tree.loops.sum_rows(job.simple, job.neighbours + first, job.weights + first, job.counts[slot], around)
        total, out = 0, job.descriptors + <Py_ssize_t>id_in(job.tree, slot) * LENGTH
        for k in range(FPFH_BINS):
            total += around[k]
        total = 100 / total if total > 0 else 0
        for k in range(LENGTH):
            around[k] = job.simple[slot * FPFH_PADDED + k] + around[k] * total
        for k in range(LENGTH):
            out[k] = sqrtf(around[k] / <float>600) if job.for_matching else around[k]
    return 0


def fpfh(PointIndex index not None, const float[:, ::1] normals, double radius, int max_neighbours, int threads, *,
         bint sign_free=False, bint for_matching=False):
    """Computes a descriptor for each point.

    index: IN PointIndex, of N points.
    normals: IN float32 (N, 3), their normals.
    radius: IN float, and max_neighbours: IN int from 1 to 256, bound a neighbourhood. threads: IN int.
    sign_free: IN bool, fold the angles so that the normals' signs do not matter.
    for_matching: IN bool, take square roots and scale to unit length, so that Euclidean distance is Hellinger's.
    Returns float32 (N, 33). Without for_matching each histogram sums to 200, or to 0 if there is no neighbour.
    """
    cdef const Tree* tree = index.ready()
    cdef int n = tree.n_points, slot, k
    if not 0 < max_neighbours <= MAX_NEIGHBOURS or normals.shape[0] != n:
        raise ValueError(f"FPFH needs a normal for each point and 1 to {MAX_NEIGHBOURS} neighbours")
    cdef float[:, ::1] simple = aligned_floats(n, FPFH_PADDED), descriptors = np.empty((n, LENGTH), np.float32)
    cdef int32_t[:, ::1] neighbours = np.empty((n, max_neighbours), np.int32)
    cdef float[:, ::1] weights = np.empty((n, max_neighbours), np.float32), oriented = np.empty((n, 6), np.float32)
    cdef int32_t[::1] counts = np.empty(n, np.int32)
    for slot in range(n):
        for k in range(3):
            oriented[slot, k], oriented[slot, 3 + k] = point_in(tree, slot)[k * GROUP], normals[id_in(tree, slot), k]
    cdef Job job = Job(tree, &oriented[0, 0], radius * radius, max_neighbours, for_matching, sign_free, &simple[0, 0],
                       &neighbours[0, 0], &weights[0, 0], &counts[0], &descriptors[0, 0])
    run_tasks(_simple_task, &job, groups_of(n, POINTS_PER_TASK), threads)
    run_tasks(_spread_task, &job, groups_of(n, POINTS_PER_TASK), threads)
    return np.asarray(descriptors)
