"""The dual-space solver's rounds (the paper's section 5.3)."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport expf
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t
from libc.string cimport memset

from .index cimport PointIndex
from .rigid cimport Moments, add_pair, distance_sq, fit_motion, move, narrow_pose
from .simd cimport GROUP, Queries, Tree, groups_of, point_in
from .together cimport run_brief_tasks

cdef enum:
    PROXIES_PER_BLOCK = 64  # sums are made block by block, so that threads cannot reorder them
    SUMS = 17  # doubles in Moments

cdef double REACH_SIGMAS = 4  # the Gaussian weight is 0.0003 here


cdef struct Round:
    const Tree* tree
    const float* proxies
    const float* shifts  # may be NULL
    int count
    int32_t* partners
    const float* pose
    float sigma
    bint is_first
    Moments* sums  # for each block


cdef int _block_task(const void* given, ptrdiff_t block, int seat) noexcept nogil:
    cdef const Round* job = <const Round*>given
    cdef const float* shifts = job.shifts
    cdef float sigma = job.sigma
    cdef double share = 1.0 / job.count
    cdef float moved[3]
    cdef float partner[3]
    cdef Queries queries
    cdef Moments own
    cdef Py_ssize_t start = block * PROXIES_PER_BLOCK, stop = min(job.count, start + PROXIES_PER_BLOCK), i, k
    memset(&own, 0, sizeof(own))
    for i in range(start, stop):
        move(job.pose, job.proxies + 3 * i, moved)
        for k in range(3):
            queries.at[k][i - start] = moved[k] + (shifts[3 * i + k] if shifts else 0)
        queries.limit_sq[i - start] = REACH_SIGMAS * sigma * REACH_SIGMAS * sigma
    if job.is_first:
        job.tree.loops.guess_nearest(job.tree, &queries, stop - start, job.partners + start)
    job.tree.loops.find_nearest(job.tree, &queries, stop - start, job.partners + start)
    for i in range(start, stop):
        if job.partners[i] >= 0:
            for k in range(3):
                partner[k] = point_in(job.tree, job.partners[i])[k * GROUP] - (shifts[3 * i + k] if shifts else 0)
            add_pair(&own, job.proxies + 3 * i, partner,
                     share * expf(-queries.limit_sq[i - start] / (2 * sigma * sigma)))
    job.sums[block] = own
    return 0


def solve_rounds(const float[:, ::1] anchor_sources, const float[:, ::1] anchor_targets,
                 const float[:, ::1] source_proxies, PointIndex target_proxies, const float[:, ::1] shifts,
                 const double[:, ::1] start, int threads, *, double anchor_weight, double sigma, double tolerance,
                 int max_rounds):
    """Alternates nearest proxies, Gaussian weights and one rigid fit until the anchors settle.

    anchor_sources, anchor_targets: IN float32 (A, 3), the trusted matches.
    source_proxies: IN float32 (N, 3), source points that seek a partner in each round.
    target_proxies: IN PointIndex, where they seek it; or None to fit the anchors alone.
    shifts: IN float32 (N, 3) or None, added to each moved source proxy and taken off its partner again.
    start: IN float64 (4, 4), the first pose from source to target.
    threads: IN int.
    anchor_weight: IN float, of all anchors against all proxies. sigma: IN float, the Gaussian's width.
    tolerance: IN float, it stops once no anchor moves this far. max_rounds: IN int.
    Returns the pose, float64 (4, 4).
    """
    cdef int n = source_proxies.shape[0] if target_proxies is not None else 0, n_anchors = anchor_sources.shape[0]
    cdef int n_blocks = groups_of(n, PROXIES_PER_BLOCK), number, block, i, k
    cdef const Tree* tree = target_proxies.ready() if n else NULL
    cdef const float* shift = &shifts[0, 0] if shifts is not None and n else NULL
    cdef double[:, ::1] pose = np.array(start), sums = np.empty((n_blocks + 1, SUMS))
    cdef int32_t[::1] partners = np.empty(n, np.int32)
    cdef Moments* total = <Moments*>&sums[n_blocks, 0]
    cdef float before[12]
    cdef float after[12]
    cdef float here[3]
    cdef float there[3]
    cdef float step_sq
    cdef Round job = Round(tree, &source_proxies[0, 0], shift, n, &partners[0], &before[0], sigma, True,
                           <Moments*>&sums[0, 0])
    for number in range(max_rounds):
        with nogil:
            narrow_pose(&pose[0, 0], before)
            job.is_first = number == 0
            run_brief_tasks(_block_task, &job, n_blocks, threads)
            memset(total, 0, sizeof(Moments))
            for block in range(n_blocks):
                for k in range(SUMS):
                    sums[n_blocks, k] += sums[block, k]
            for i in range(n_anchors):
                move(before, &anchor_sources[i, 0], here)
                add_pair(total, &anchor_sources[i, 0], &anchor_targets[i, 0], anchor_weight / n_anchors
                         * expf(-distance_sq(here, &anchor_targets[i, 0]) / (2 * sigma * sigma)))
            if total.weight > 0:
                fit_motion(total, False, &pose[0, 0])
            narrow_pose(&pose[0, 0], after)
            step_sq = 0
            for i in range(n_anchors):
                move(before, &anchor_sources[i, 0], here)
                move(after, &anchor_sources[i, 0], there)
                step_sq = max(step_sq, distance_sq(here, there))
        PyErr_CheckSignals()
        if step_sq < tolerance * tolerance:
            break
    return np.asarray(pose)
