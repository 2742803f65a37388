"""The space that a scanner saw to be empty, at the resolution of its own rays.

Directions are binned on the six faces of a cube, in about equal angles. Ranges are stored as multiples of a step.
"""

import numpy as np

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy

from .index cimport set_queries
from .rigid cimport narrow_pose
from .simd cimport BATCH, GROUP, NO_RETURN, PAINTED, RIM, SIDE, Queries, Sight, active_loops, groups_of, padded
from .together cimport run_tasks

cdef enum:
    LEVELS = 4  # each with pixels twice as wide as the last


cdef struct Counting:
    const uint16_t* bounds
    const float* sensor
    Sight sight
    const float* table  # of the points, from _by_axis
    int stride
    int n
    const double* poses
    uint8_t* in_front  # may be NULL
    int64_t* counts


cdef void _paint(uint16_t* nearest, const float* points, int n, const float* sensor, float step) noexcept nogil:
    cdef int32_t pixels[3 * BATCH + GROUP]
    cdef int32_t ranges[3 * BATCH + GROUP]
    cdef Queries batch
    cdef int i
    set_queries(&batch, points, n)
    for i in range(active_loops().painted(&batch, n, sensor, 1 / step, pixels, ranges)):
        nearest[pixels[i]] = min(nearest[pixels[i]], <uint16_t>ranges[i])


cdef void _fill(const uint16_t* nearest, int level, uint32_t* bounds) noexcept nogil:
    """Gives each pixel that has no bounds yet those of its 3×3 at this level, if all nine hold a return."""
    cdef uint16_t lowest[PAINTED]
    cdef uint16_t highest[PAINTED]
    cdef uint16_t pairs[SIDE][2]
    cdef uint32_t own[SIDE]
    cdef uint32_t widened[SIDE]
    cdef const uint16_t* above
    cdef int row, i, j, rim = RIM >> level
    cdef uint16_t most, is_whole
    for row in range(SIDE >> level):
        above = nearest + (row + rim - 1) * PAINTED + rim - 1
        for j in range((SIDE >> level) + 2):
            lowest[j] = min(above[j], above[j + PAINTED], above[j + 2 * PAINTED])
            highest[j] = max(above[j], above[j + PAINTED], above[j + 2 * PAINTED])
        for j in range(SIDE >> level):
            most = max(highest[j], highest[j + 1], highest[j + 2])
            is_whole = -(most != NO_RETURN)
            pairs[j][0], pairs[j][1] = min(lowest[j], lowest[j + 1], lowest[j + 2]) & is_whole, most & is_whole
        memcpy(own, pairs, sizeof(own))
        for j in range(SIDE):
            widened[j] = own[j >> level]
        for i in range(row << level, (row + 1) << level):
            for j in range(SIDE):
                bounds[i * SIDE + j] |= widened[j] & -(bounds[i * SIDE + j] == 0)


cdef void _halve(uint16_t[:, ::1] nearest, int side) noexcept nogil:
    cdef int row, column
    for row in range(side // 2):
        for column in range(side // 2):
            nearest[row, column] = min(min(nearest[2 * row, 2 * column], nearest[2 * row, 2 * column + 1]),
                                       min(nearest[2 * row + 1, 2 * column], nearest[2 * row + 1, 2 * column + 1]))


def range_bounds(const float[:, ::1] points, const float[::1] sensor, float step):
    """Finds the nearest and the farthest that the scanner's first returns lay around each direction.

    Where the points are sparser than the pixels, wider pixels are used, so that a gap is never taken for a view.

    points: IN float32 (N, 3). sensor: IN float32 (3,).
    step: IN float, the unit of the result. Points beyond 65,534 steps are ignored.
    Returns uint16 (6, 128, 128, 2), which is 0 where the scanner had no returns.
    """
    cdef uint16_t[:, :, ::1] nearest = np.full((6, PAINTED, PAINTED), NO_RETURN, np.uint16)
    cdef uint16_t[:, :, :, ::1] bounds = np.zeros((6, SIDE, SIDE, 2), np.uint16)
    cdef Py_ssize_t n = points.shape[0], i
    cdef int face, level
    with nogil:
        for i in range(groups_of(n, BATCH)):
            _paint(&nearest[0, 0, 0], &points[i * BATCH, 0], min(n - i * BATCH, <Py_ssize_t>BATCH), &sensor[0], step)
        for face in range(6):
            for level in range(LEVELS):
                _fill(&nearest[face, 0, 0], level, <uint32_t*>&bounds[face, 0, 0, 0])
                _halve(nearest[face], PAINTED >> level)
    return np.asarray(bounds)


cdef float[:, ::1] _by_axis(const float[:, ::1] points):
    cdef Py_ssize_t n = points.shape[0], stride = padded(n + 1), i, k
    cdef float[:, ::1] table = np.empty((3, stride), np.float32)
    cdef const float* given = &points[0, 0]
    cdef float* rows = &table[0, 0]
    for i in range(n):
        for k in range(3):
            rows[k * stride + i] = given[3 * i + k]
    table[:, n:] = 0
    return table


cdef int _count_task(const void* given, ptrdiff_t number, int seat) noexcept nogil:
    cdef const Counting* job = <const Counting*>given
    cdef float pose[12]
    cdef int64_t own[2]
    cdef int k
    narrow_pose(job.poses + 16 * number, pose)
    for k in range(3):
        pose[4 * k + 3] -= job.sensor[k]
    own[:] = [0, 0]
    active_loops().sightings(job.bounds, job.table, job.stride, job.n, pose, &job.sight, job.in_front, own)
    memcpy(job.counts + 2 * number, own, sizeof(own))
    return 0


cdef int _check(const uint16_t[:, :, :, ::1] bounds) except -1:
    if bounds.shape[0] != 6 or bounds.shape[1] != SIDE or bounds.shape[2] != SIDE or bounds.shape[3] != 2:
        raise ValueError("the bounds are not from range_bounds")
    return 0


def count_against(const uint16_t[:, :, :, ::1] bounds, const float[::1] sensor, float step,
                  const float[:, ::1] points, const double[:, :, ::1] poses, float margin, float slope,
                  int threads=1):
    """Counts, for each pose, how many points lie in front of what the sensor saw, and how many on it.

    bounds: IN uint16 (6, 128, 128, 2), from range_bounds, with its sensor: IN float32 (3,) and step: IN float.
    points: IN float32 (N, 3), of another cloud.
    poses: IN float64 (K, 4, 4), from that cloud to the sensor's.
    margin, slope: IN float. A point within margin + slope × range of the bounds lies on what was seen.
    threads: IN int.
    Returns int64 (K, 2). Points behind it, or in directions with no returns, are not counted.
    """
    _check(bounds)
    cdef int64_t[:, ::1] counts = np.zeros((poses.shape[0], 2), np.int64)
    cdef float[:, ::1] table = _by_axis(points)
    cdef Counting job = Counting(&bounds[0, 0, 0, 0], &sensor[0], Sight(step, margin, slope), &table[0, 0],
                                 table.shape[1], points.shape[0], &poses[0, 0, 0], NULL, &counts[0, 0])
    run_tasks(_count_task, &job, poses.shape[0], threads)
    return np.asarray(counts)


def in_front_of(const uint16_t[:, :, :, ::1] bounds, const float[::1] sensor, float step,
                const float[:, ::1] points, const double[:, ::1] pose, float margin, float slope):
    """Flags the points that `count_against` counts as in front, at one pose: IN float64 (4, 4). Returns bool (N,)."""
    _check(bounds)
    cdef float[:, ::1] table = _by_axis(points)
    cdef uint8_t[::1] is_in_front = np.empty(table.shape[1], np.uint8)
    cdef int64_t counts[2]
    cdef Counting job = Counting(&bounds[0, 0, 0, 0], &sensor[0], Sight(step, margin, slope), &table[0, 0],
                                 table.shape[1], points.shape[0], &pose[0, 0], &is_in_front[0], &counts[0])
    _count_task(&job, 0, 0)
    return np.asarray(is_in_front)[:points.shape[0]].view(bool)
