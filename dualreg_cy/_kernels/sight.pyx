"""The space that a scanner saw to be empty, at the resolution of its own rays.

Directions are binned on the six faces of a cube, in about equal angles. Ranges are stored as multiples of a step.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport fabsf, sqrtf
from libc.stdint cimport int64_t, uint8_t, uint16_t

from .rigid cimport dot, narrow_pose
from .simd cimport SIDE, Loops, Sight, active_loops, padded

cdef enum:
    LEVELS = 4  # each with pixels twice as wide as the last
    RIM = 8  # pixels painted beyond a face's edge, so that the widest pixels have all their neighbours
    PAINTED = 144  # SIDE + 2 * RIM
    NO_RETURN = 65535

cdef float RIM_TANGENT = 1.22  # of 45° and the rim


cdef inline float _across(float tangent) noexcept nogil:
    """From 0 to SIDE across a face. A cheap stand-in for the arc tangent."""
    return (tangent * (<float>1.2732 - <float>0.2732 * fabsf(tangent)) + 1) * (SIDE // 2)


cdef inline void _paint(uint16_t* nearest, const float* ray, float per_step) noexcept nogil:
    cdef float distance = sqrtf(dot(ray, ray)) * per_step, depth, u, v
    cdef int axis, face, row, column
    cdef uint16_t* pixel
    if not 1 <= distance < NO_RETURN:
        return
    for axis in range(3):
        depth, u, v = fabsf(ray[axis]), ray[(axis + 1) % 3], ray[(axis + 2) % 3]
        if max(fabsf(u), fabsf(v)) < RIM_TANGENT * depth:
            face = 2 * axis + (ray[axis] < 0)
            row, column = <int>(_across(u / depth) + RIM + 1) - 1, <int>(_across(v / depth) + RIM + 1) - 1
            if 0 <= row < PAINTED and 0 <= column < PAINTED:
                pixel = nearest + (face * PAINTED + row) * PAINTED + column
                pixel[0] = min(pixel[0], <uint16_t>distance)


cdef void _fill(const uint16_t[:, ::1] nearest, int level, uint16_t[:, :, ::1] bounds) noexcept nogil:
    """Gives each pixel that has no bounds yet those of its 3×3 at this level, if all nine hold a return."""
    cdef uint16_t lowest[PAINTED]
    cdef uint16_t highest[PAINTED]
    cdef const uint16_t* above
    cdef int row, column, i, j, rim = RIM >> level
    cdef uint16_t least, most
    for row in range(SIDE >> level):
        above = &nearest[row + rim - 1, rim - 1]
        for j in range((SIDE >> level) + 2):
            lowest[j] = min(above[j], above[j + PAINTED], above[j + 2 * PAINTED])
            highest[j] = max(above[j], above[j + PAINTED], above[j + 2 * PAINTED])
        for column in range(SIDE >> level):
            most = max(highest[column], highest[column + 1], highest[column + 2])
            if most == NO_RETURN:
                continue
            least = min(lowest[column], lowest[column + 1], lowest[column + 2])
            for i in range(row << level, (row + 1) << level):
                for j in range(column << level, (column + 1) << level):
                    if bounds[i, j, 0] == 0:
                        bounds[i, j, 0], bounds[i, j, 1] = least, most


cdef void _halve(uint16_t[:, ::1] nearest, int side) noexcept nogil:
    cdef int row, column
    for row in range(side // 2):
        for column in range(side // 2):
            nearest[row, column] = min(min(nearest[2 * row, 2 * column], nearest[2 * row, 2 * column + 1]),
                                       min(nearest[2 * row + 1, 2 * column], nearest[2 * row + 1, 2 * column + 1]))


def range_bounds(const float[:, ::1] points, const float[::1] sensor, float step):
    """The nearest and the farthest that the scanner's first returns lay around each direction.

    Where the points are sparser than the pixels, wider pixels are used, so that a gap is never taken for a view.

    points: IN float32 (N, 3). sensor: IN float32 (3,).
    step: IN float, the unit of the result. Points beyond 65,534 steps are ignored.
    Returns uint16 (6, 128, 128, 2), which is 0 where the scanner had no returns.
    """
    cdef uint16_t[:, :, ::1] nearest = np.full((6, PAINTED, PAINTED), NO_RETURN, np.uint16)
    cdef uint16_t[:, :, :, ::1] bounds = np.zeros((6, SIDE, SIDE, 2), np.uint16)
    cdef float ray[3]
    cdef Py_ssize_t i
    cdef int k, face, level
    with nogil:
        for i in range(points.shape[0]):
            for k in range(3):
                ray[k] = points[i, k] - sensor[k]
            _paint(&nearest[0, 0, 0], ray, 1 / step)
        for face in range(6):
            for level in range(LEVELS):
                _fill(nearest[face], level, bounds[face])
                _halve(nearest[face], PAINTED >> level)
    return np.asarray(bounds)


cdef float[:, ::1] _by_axis(const float[:, ::1] points):
    cdef float[:, ::1] table = np.zeros((3, padded(points.shape[0] + 1)), np.float32)
    cdef Py_ssize_t i, k
    for i in range(points.shape[0]):
        for k in range(3):
            table[k, i] = points[i, k]
    return table


cdef void _count(const Loops* loops, const uint16_t* bounds, const float* sensor, const Sight* sight,
                 const float* table, int stride, int n, const double* wide_pose, uint8_t* in_front,
                 int64_t* counts) noexcept nogil:
    cdef float pose[12]
    cdef int64_t own[2]
    cdef int k
    narrow_pose(wide_pose, pose)
    for k in range(3):
        pose[4 * k + 3] -= sensor[k]
    own[:] = [0, 0]
    loops.sightings(bounds, table, stride, n, pose, sight, in_front, own)
    counts[0], counts[1] = own[0], own[1]


cdef int _check(const uint16_t[:, :, :, ::1] bounds) except -1:
    if bounds.shape[0] != 6 or bounds.shape[1] != SIDE or bounds.shape[2] != SIDE or bounds.shape[3] != 2:
        raise ValueError("the bounds are not from range_bounds")
    return 0


def count_against(const uint16_t[:, :, :, ::1] bounds, const float[::1] sensor, float step,
                  const float[:, ::1] points, const double[:, :, ::1] poses, float margin, float slope,
                  int threads=1):
    """For each pose, how many points lie in front of what the sensor saw, and how many on it.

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
    cdef Sight sight = Sight(step, margin, slope)
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t pose
    for pose in prange(poses.shape[0], nogil=True, num_threads=threads):
        _count(loops, &bounds[0, 0, 0, 0], &sensor[0], &sight, &table[0, 0], table.shape[1], points.shape[0],
               &poses[pose, 0, 0], NULL, &counts[pose, 0])
    return np.asarray(counts)


def in_front_of(const uint16_t[:, :, :, ::1] bounds, const float[::1] sensor, float step,
                const float[:, ::1] points, const double[:, ::1] pose, float margin, float slope):
    """Which points `count_against` counts as in front, at one pose: IN float64 (4, 4). Returns bool (N,)."""
    _check(bounds)
    cdef float[:, ::1] table = _by_axis(points)
    cdef uint8_t[::1] is_in_front = np.empty(table.shape[1], np.uint8)
    cdef Sight sight = Sight(step, margin, slope)
    cdef int64_t counts[2]
    _count(active_loops(), &bounds[0, 0, 0, 0], &sensor[0], &sight, &table[0, 0], table.shape[1], points.shape[0],
           &pose[0, 0], &is_in_front[0], counts)
    return np.asarray(is_in_front)[:points.shape[0]].view(bool)
