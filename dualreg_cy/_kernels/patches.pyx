"""The gap between two clouds at small patches that both cover.

One quadric is fitted to the points of both, with a step between them. So curvature and each scanner's own raster do
not show as a gap, and a corner or a bush shows as a poor fit.
"""

import numpy as np

from cython.parallel cimport prange
from libc.float cimport FLT_MAX, FLT_MIN
from libc.math cimport fabsf, sqrtf
from libc.stdint cimport INT32_MAX, int32_t, uint8_t
from libc.string cimport memcpy

from .index cimport PointIndex, Tree, Walker, end_walk, nearest_point, reach_sq_for, start_walk, walk_around
from .normals cimport least_axis, spans_a_plane
from .rigid cimport dot, move, narrow_pose
from .simd cimport TERMS, Loops

cdef enum:
    PATCH_POINTS = 16  # of both clouds together: nine more than the fit has terms
    FIRST_LOOK_POINTS = 16  # of the source, by its density
    UNKNOWNS = 7  # the quadric's six, then the step
    SEEDS_PER_TASK = 64

# Keeps the curvature finite where the points lie on two scan lines, and is negligible elsewhere.
cdef double CURVATURE_RIDGE = 0.1
# Of one point's worth. With less, the clouds lie side by side and the quadric could absorb any step.
cdef double MIN_STEP_SUPPORT = 0.01


cdef struct Patch:
    float centre[3]  # of its source points, in the target's frame
    float normal[3]
    float gap  # of the source over the target, along the normal
    float seed_height  # of the source point that it is around, over the target's surface
    float support  # the points' variance over the gap's
    float roughness_sq  # the points' variance about the fit
    float radius_sq


cdef struct Job:
    const Tree* source
    const Tree* target
    float target_from_source[12]
    float source_from_target[12]


cdef void _frame(const float[PATCH_POINTS][3] points, int n_source, float* normal, float* variances,
                 float* source_mean) noexcept nogil:
    """The normal of the points, each cloud's about its own mean so that the gap does not tilt it."""
    cdef float means[2][3]
    cdef float xx = 0, xy = 0, xz = 0, yy = 0, yz = 0, zz = 0, x, y, z
    cdef int i, side, first, stop
    for side in range(2):
        x = y = z = 0
        first, stop = side * n_source, PATCH_POINTS if side else n_source
        for i in range(first, stop):
            x, y, z = x + points[i][0], y + points[i][1], z + points[i][2]
        means[side][:] = [x / (stop - first), y / (stop - first), z / (stop - first)]
    memcpy(source_mean, means[0], sizeof(means[0]))
    for i in range(PATCH_POINTS):
        side = i >= n_source
        x, y, z = points[i][0] - means[side][0], points[i][1] - means[side][1], points[i][2] - means[side][2]
        xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
    least_axis(xx, xy, xz, yy, yz, zz, normal, variances)


cdef bint _fit(const Loops* loops, const float[PATCH_POINTS][3] points, int n_source, Patch* patch) noexcept nogil:
    """The points are relative to the seed, the source's first. Says whether they fix a gap."""
    cdef float variances[3]
    cdef float along[3]
    cdef float across[3]
    cdef float rows[PATCH_POINTS][TERMS]
    cdef float sums[TERMS][TERMS]
    cdef double system[TERMS][TERMS]
    cdef float* normal = patch.normal
    cdef int i, j, k
    _frame(points, n_source, normal, variances, patch.centre)
    if not spans_a_plane(PATCH_POINTS, variances):
        return False
    patch.radius_sq = (variances[1] + variances[2]) / PATCH_POINTS
    if fabsf(normal[0]) > fabsf(normal[2]):
        along[:] = [-normal[1], normal[0], 0]
    else:
        along[:] = [0, -normal[2], normal[1]]
    for k in range(3):
        across[k] = normal[(k + 1) % 3] * along[(k + 2) % 3] - normal[(k + 2) % 3] * along[(k + 1) % 3]
    cdef double factor
    cdef float u, v, per_radius = 1 / sqrtf(patch.radius_sq * dot(along, along))
    for i in range(PATCH_POINTS):
        u, v = dot(points[i], along) * per_radius, dot(points[i], across) * per_radius
        rows[i][:] = [u * u, sqrtf(2) * u * v, v * v, u, v, 1, i < n_source, dot(points[i], normal)]
    loops.outer_sums(rows[0], rows[0], PATCH_POINTS, sums[0])
    for j in range(TERMS):
        for k in range(TERMS):
            system[j][k] = sums[j][k]
    for j in range(3):
        system[j][j] += CURVATURE_RIDGE
    for i in range(UNKNOWNS):
        if not system[i][i] > MIN_STEP_SUPPORT:
            return False
        for j in range(i + 1, TERMS):
            factor = system[i][j] / system[i][i]
            for k in range(TERMS):
                system[j][k] -= factor * system[i][k]
    patch.support, patch.gap = system[6][6], system[6][7] / system[6][6]
    patch.seed_height = (system[5][6] * patch.gap - system[5][7]) / system[5][5]
    patch.roughness_sq = max(0.0, system[7][7]) / (PATCH_POINTS - UNKNOWNS)
    return True


cdef int _share_out(const Walker* source, int n_source, const Walker* target, int n_target,
                    int32_t* ids) noexcept nogil:
    """Keeps the PATCH_POINTS nearest of both clouds' neighbours, the source's first, and says how many those are."""
    cdef int32_t keys[2 * PATCH_POINTS]  # the distances' bits, which sort alike, with the lowest ones breaking ties
    cdef int32_t ranks[2 * PATCH_POINTS]
    cdef int i, j, kept = 0, kept_of_source, n = n_source + n_target
    memcpy(keys, source.distance_sq, 4 * n_source)
    memcpy(keys + n_source, target.distance_sq, 4 * n_target)
    for i in range(2 * PATCH_POINTS):
        keys[i] = keys[i] & -2 * PATCH_POINTS | i if i < n else INT32_MAX
        ranks[i] = 0
    for j in range(n):
        for i in range(2 * PATCH_POINTS):
            ranks[i] += keys[j] < keys[i]
    for i in range(n_source):
        ids[kept] = source.ids[i]
        kept += ranks[i] < PATCH_POINTS
    kept_of_source = kept
    for i in range(n_target):
        ids[kept] = target.ids[i]
        kept += ranks[n_source + i] < PATCH_POINTS
    return kept_of_source


cdef int32_t _seed_near(const Job* job, const float* probe, float reach_sq) noexcept nogil:
    """Stepping to the nearest point of each cloud in turn lands where the sparser one has a point."""
    cdef float moved[3]
    cdef float limit_sq = reach_sq
    cdef Py_ssize_t partner = nearest_point(job.target, probe, -1, &limit_sq)
    if partner < 0:
        return -1
    move(job.source_from_target, job.target.points + 3 * partner, moved)
    return nearest_point(job.source, moved, -1, &reach_sq)


cdef bint _patch_at(const Job* job, Py_ssize_t seed, Walker* source, Walker* target, Patch* patch) noexcept nogil:
    cdef float points[PATCH_POINTS][3]
    cdef float seed_point[3]
    cdef int32_t ids[PATCH_POINTS + 1]
    cdef int i, k
    move(job.target_from_source, job.source.points + 3 * seed, seed_point)
    cdef const float* own = job.source.points + 3 * seed
    cdef float radius_sq = reach_sq_for(job.source, own, FIRST_LOOK_POINTS)
    cdef int n_source, n_target
    while True:
        n_source = walk_around(source, own, radius_sq, radius_sq, PATCH_POINTS)
        if n_source == PATCH_POINTS:
            radius_sq = 0
            for i in range(PATCH_POINTS):
                radius_sq = max(radius_sq, source.distance_sq[i])
        n_target = walk_around(target, seed_point, radius_sq, radius_sq, PATCH_POINTS)
        if n_source + n_target >= PATCH_POINTS:
            break
        if not radius_sq < FLT_MAX:
            return False
        radius_sq = 3 * radius_sq + FLT_MIN
    n_source = _share_out(source, n_source, target, n_target, ids)
    if not 0 < n_source < PATCH_POINTS:
        return False
    for i in range(PATCH_POINTS):
        if i < n_source:
            move(job.target_from_source, job.source.points + 3 * <Py_ssize_t>ids[i], points[i])
        for k in range(3):
            points[i][k] = (points[i][k] if i < n_source else job.target.points[3 * <Py_ssize_t>ids[i] + k]
                            ) - seed_point[k]
    if not _fit(job.source.loops, points, n_source, patch):
        return False
    for k in range(3):
        patch.centre[k] += seed_point[k]
    return True


cdef bint _patches_task(const Job* job, const int32_t* seeds, int n, Patch* patches, uint8_t* found) noexcept nogil:
    cdef Walker source = start_walk(job.source), target = start_walk(job.target)
    cdef int i
    for i in range(n):
        found[i] = _patch_at(job, seeds[i], &source, &target, patches + i)
    return end_walk(&source) | end_walk(&target)


def fit_patches(PointIndex source not None, PointIndex target not None, pose, const float[:, ::1] probes, double reach,
                int threads):
    """Fits a patch near each probe that both clouds reach.

    source, target: IN PointIndex, each in its own frame.
    pose: IN float64 (4, 4), from source to target.
    probes: IN float32 (N, 3), places in the target's frame.
    reach: IN float, the limit from a probe to a target point, and from there to a source point. threads: IN int.
    Returns PATCH_DTYPE (K,), in the target's frame, with at most one record for each probe.
    """
    cdef double[:, :, ::1] poses = np.array([pose, np.linalg.inv(pose)])
    cdef int i, failures = 0
    cdef Job job
    job.source, job.target = source.ready(), target.ready()
    narrow_pose(&poses[0, 0, 0], job.target_from_source)
    narrow_pose(&poses[1, 0, 0], job.source_from_target)
    cdef int32_t[::1] seeds = np.empty(probes.shape[0], np.int32)
    for i in prange(probes.shape[0], nogil=True, num_threads=threads, schedule="dynamic", chunksize=SEEDS_PER_TASK):
        seeds[i] = _seed_near(&job, &probes[i, 0], reach * reach)
    ordered = np.sort(seeds)
    seeds = ordered[np.diff(ordered, prepend=-1) > 0]
    cdef int n = seeds.shape[0]
    cdef float[:, ::1] patches = np.empty((n, sizeof(Patch) // 4), np.float32)
    cdef uint8_t[::1] found = np.empty(n, np.uint8)
    for i in prange(0, n, SEEDS_PER_TASK, nogil=True, num_threads=threads, schedule="dynamic"):
        failures += _patches_task(&job, &seeds[i], min(n - i, <int>SEEDS_PER_TASK), <Patch*>&patches[i, 0], &found[i])
    if failures:
        raise MemoryError
    return np.asarray(patches).compress(np.asarray(found).view(bool), axis=0).view(PATCH_DTYPE)[:, 0]


PATCH_DTYPE = np.dtype([
    ("centre", "f4", 3), ("normal", "f4", 3), ("gap", "f4"), ("seed_height", "f4"), ("support", "f4"),
    ("roughness_sq", "f4"), ("radius_sq", "f4"),
])
