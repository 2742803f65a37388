"""The gap between two clouds at small patches that both cover.

One quadric is fitted to the points of both, with a step between them. So curvature and each scanner's own raster do
not show as a gap, and a corner or a bush shows as a poor fit.
"""

import numpy as np

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.string cimport memset

from .index cimport PointIndex, nearest_several, nearest_slots, reach_sq_around, set_queries
from .rigid cimport move, narrow_pose
from .simd cimport (BATCH, GROUP, PATCH_POINTS, Nearby, Patches, PatchPoints, Queries, Tree, groups_of, lowest_bit,
                    point_in)
from .together cimport run_tasks

cdef enum:
    SEEDS_PER_TASK = 4 * GROUP
    FIELDS = 11  # rows in Patches


cdef struct Job:
    const Tree* trees[2]  # the source's and the target's
    float target_from_source[12]
    float source_from_target[12]
    const float* probes
    float reach_sq
    Py_ssize_t count  # of the probes, and later of the seeds
    int64_t* seeds  # the slot of a source point, above that of a target point near it; or negative
    Patches* patches
    unsigned* fitted  # the lanes of each group of patches


cdef inline void _ask_at(Queries* queries, int number, const Tree* tree, int32_t slot,
                         const float* pose) noexcept nogil:
    cdef const float* own = point_in(tree, slot)
    cdef float point[3]
    cdef float moved[3]
    point[:] = [own[0], own[GROUP], own[2 * GROUP]]
    if pose:
        move(pose, point, moved)
    cdef int k
    for k in range(3):
        queries.at[k][number] = moved[k] if pose else point[k]


cdef int _seeds_task(const void* given, ptrdiff_t batch, int seat) noexcept nogil:
    """Seeds patches by stepping to the nearest point of each cloud in turn, to end where the sparser has a point."""
    cdef const Job* job = <const Job*>given
    cdef int64_t* seeds = job.seeds + batch * BATCH
    cdef int n = min(job.count - batch * BATCH, <Py_ssize_t>BATCH), reached = 0, i
    cdef int32_t partners[BATCH]
    cdef int32_t own[BATCH]
    cdef Queries queries
    set_queries(&queries, job.probes + 3 * batch * BATCH, n)
    nearest_slots(job.trees[1], &queries, n, job.reach_sq, partners)
    for i in range(n):
        seeds[i], partners[reached] = -1, partners[i]
        reached += partners[reached] >= 0
    for i in range(reached):
        _ask_at(&queries, i, job.trees[1], partners[i], job.source_from_target)
    nearest_slots(job.trees[0], &queries, reached, job.reach_sq, own)
    for i in range(reached):
        seeds[i] = own[i] * (<int64_t>1 << 32) + partners[i]
    return 0


cdef unsigned _fit_group(const Job* job, const Queries* seeds, int first, int n, const Nearby* nearby,
                         Patches* patches) noexcept nogil:
    cdef PatchPoints group
    cdef const float* point
    cdef unsigned has_both = 0
    cdef int lane, n_source, slot, j, k
    memset(&group, 0, sizeof(group))
    for lane in range(n):
        n_source = 0
        for j in range(nearby[first + lane].count):
            slot = nearby[first + lane].slot[j]
            point = point_in(job.trees[slot < 0], slot ^ -(slot < 0))
            n_source += slot >= 0
            for k in range(3):
                group.points[j][k][lane] = point[k * GROUP]
        for k in range(3):
            group.seed[k][lane] = seeds.at[k][first + lane]
        group.n_source[lane] = n_source
        has_both |= (0 < n_source < PATCH_POINTS == nearby[first + lane].count) << lane
    return has_both & job.trees[0].loops.fit_patches(&group, job.target_from_source, patches)


cdef int _patches_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef Job* job = <Job*>given
    cdef const int64_t* seeds = job.seeds + task * SEEDS_PER_TASK
    cdef int n = min(job.count - task * SEEDS_PER_TASK, <Py_ssize_t>SEEDS_PER_TASK), i
    cdef Py_ssize_t group = task * (SEEDS_PER_TASK // GROUP)
    cdef Nearby nearby[SEEDS_PER_TASK]
    cdef Queries queries[2]
    for i in range(n):
        _ask_at(&queries[0], i, job.trees[0], seeds[i] >> 32, NULL)
        _ask_at(&queries[1], i, job.trees[0], seeds[i] >> 32, job.target_from_source)
        queries[0].limit_sq[i] = 1 / (1 / reach_sq_around(job.trees[0], seeds[i] >> 32, PATCH_POINTS)
                                      + 1 / reach_sq_around(job.trees[1], <uint32_t>seeds[i], PATCH_POINTS))
    nearest_several(job.trees, queries, 2, n, PATCH_POINTS, nearby)
    for i in range(groups_of(n, GROUP)):
        job.fitted[group + i] = _fit_group(job, queries, i * GROUP, min(n - i * GROUP, <int>GROUP), nearby,
                                           job.patches + group + i)
    return 0


def fit_patches(PointIndex source not None, PointIndex target not None, pose, const float[:, ::1] probes, double reach,
                int threads):
    """Fits a patch near each probe that both clouds reach.

    source, target: IN PointIndex, each in its own frame.
    pose: IN float64 (4, 4), from source to target.
    probes: IN float32 (N, 3), places in the target's frame.
    reach: IN float, the limit from a probe to a target point, and from there to a source point. threads: IN int.
    Returns float64 (11, K), in the target's frame, with at most one column for each probe. The rows are those of
    Patches in lanes.h: centre, normal, gap, seed height, support, squared roughness and squared radius.
    """
    cdef double[:, :, ::1] poses = np.array([pose, np.linalg.inv(pose)])
    cdef int64_t[::1] seeds = np.empty(probes.shape[0], np.int64)
    cdef Py_ssize_t n = 0, i, k
    cdef Job job
    job.trees[0], job.trees[1] = source.ready(), target.ready()
    narrow_pose(&poses[0, 0, 0], job.target_from_source)
    narrow_pose(&poses[1, 0, 0], job.source_from_target)
    job.probes, job.reach_sq, job.count, job.seeds = &probes[0, 0], reach * reach, probes.shape[0], &seeds[0]
    run_tasks(_seeds_task, &job, groups_of(job.count, BATCH), threads)
    np.asarray(seeds).sort()
    for i in range(seeds.shape[0]):
        if seeds[i] >= 0 and (n == 0 or seeds[i] >> 32 != seeds[n - 1] >> 32):
            seeds[n] = seeds[i]
            n += 1
    cdef float[:, :, ::1] groups = np.empty((groups_of(n, GROUP), FIELDS, GROUP), np.float32)
    cdef unsigned[::1] fitted = np.empty(groups.shape[0], np.uintc)
    job.count, job.patches, job.fitted = n, <Patches*>&groups[0, 0, 0], &fitted[0]
    run_tasks(_patches_task, &job, groups_of(n, SEEDS_PER_TASK), threads)
    cdef double[:, ::1] table = np.empty((FIELDS, n))
    n = 0
    for i in range(groups.shape[0]):
        while fitted[i]:
            for k in range(FIELDS):
                table[k, n] = groups[i, k, lowest_bit(fitted[i])]
            fitted[i] &= fitted[i] - 1
            n += 1
    return np.asarray(table)[:, :n]
