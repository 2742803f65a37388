"""The space that a scanner saw to be empty, at the resolution of its own rays.

Directions are binned on the six faces of a cube, in about equal angles. Ranges are stored as multiples of a step.
"""

import numpy as np

from libc.math cimport fabsf, sqrtf
from libc.stdint cimport int64_t, uint16_t

from .rigid cimport dot, narrow_pose

cdef enum:
    SIDE = 128  # pixels across a face: 0.7° each
    LEVELS = 4  # each with pixels twice as wide as the last
    RIM = 8  # pixels painted beyond a face's edge, so that the widest pixels have all their neighbours
    PAINTED = 144  # SIDE + 2 * RIM
    NO_RETURN = 65535
    BLOCK = 256  # points

cdef float RIM_TANGENT = 1.22  # of 45° and the rim


cdef inline float _across(float tangent) noexcept nogil:
    """From 0 to SIDE across a face. A cheap stand-in for the arc tangent."""
    return (tangent * (<float>1.2732 - <float>0.2732 * fabsf(tangent)) + 1) * (SIDE // 2)


cdef void _paint(uint16_t[:, :, ::1] nearest, const float* ray, float per_step) noexcept nogil:
    cdef float distance = sqrtf(dot(ray, ray)) * per_step, depth, u, v
    cdef int axis, face, row, column
    if not 1 <= distance < NO_RETURN:
        return
    for axis in range(3):
        depth, u, v = fabsf(ray[axis]), ray[(axis + 1) % 3], ray[(axis + 2) % 3]
        if max(fabsf(u), fabsf(v)) < RIM_TANGENT * depth:
            face = 2 * axis + (ray[axis] < 0)
            row, column = <int>(_across(u / depth) + RIM + 1) - 1, <int>(_across(v / depth) + RIM + 1) - 1
            if 0 <= row < PAINTED and 0 <= column < PAINTED:
                nearest[face, row, column] = min(nearest[face, row, column], <uint16_t>distance)


cdef void _fill(const uint16_t[:, ::1] nearest, int level, uint16_t[:, :, ::1] bounds) noexcept nogil:
    """Gives each pixel that has no bounds yet those of its 3×3 at this level, if all nine hold a return."""
    cdef int row, column, i, j, rim = RIM >> level
    cdef uint16_t least, most
    for row in range(SIDE >> level):
        for column in range(SIDE >> level):
            least, most = NO_RETURN, 0
            for i in range(row + rim - 1, row + rim + 2):
                for j in range(column + rim - 1, column + rim + 2):
                    least, most = min(least, nearest[i, j]), max(most, nearest[i, j])
            if most == NO_RETURN:
                continue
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
            _paint(nearest, ray, 1 / step)
        for face in range(6):
            for level in range(LEVELS):
                _fill(nearest[face], level, bounds[face])
                _halve(nearest[face], PAINTED >> level)
    return np.asarray(bounds)


cdef void _look_up(const float* pose, const float* points, int n, float* distances, int* pixels) noexcept nogil:
    """Free of branches, so that the compiler can take several points at once."""
    cdef float x, y, z, depth, u, v
    cdef int i, face
    cdef bint is_y, is_z
    for i in range(n):
        x = pose[0] * points[3 * i] + pose[1] * points[3 * i + 1] + pose[2] * points[3 * i + 2] + pose[3]
        y = pose[4] * points[3 * i] + pose[5] * points[3 * i + 1] + pose[6] * points[3 * i + 2] + pose[7]
        z = pose[8] * points[3 * i] + pose[9] * points[3 * i + 1] + pose[10] * points[3 * i + 2] + pose[11]
        distances[i] = sqrtf(x * x + y * y + z * z)
        is_y = fabsf(y) > fabsf(x)
        depth, u, v, face = y if is_y else x, z if is_y else y, x if is_y else z, 2 * is_y
        is_z = fabsf(z) > fabsf(depth)
        depth, u, v, face = z if is_z else depth, x if is_z else u, y if is_z else v, 4 if is_z else face
        face += depth < 0
        depth = <float>0.9999 / (fabsf(depth) + <float>1e-30)
        u, v = _across(u * depth), _across(v * depth)
        u, v = u if u > 0 else <float>0, v if v > 0 else <float>0  # NaN too
        pixels[i] = (face * SIDE + <int>u) * SIDE + <int>v


cdef void _count(const uint16_t* bounds, const float* sensor, float step, const float* points, Py_ssize_t n,
                 const double* wide_pose, float margin, float slope, int64_t* counts) noexcept nogil:
    cdef float pose[12]
    cdef float distances[BLOCK]
    cdef int pixels[BLOCK]
    cdef const uint16_t* pixel
    cdef float slack
    cdef int k, size, is_looked_at, in_front = 0, not_behind = 0
    cdef Py_ssize_t block
    narrow_pose(wide_pose, pose)
    for k in range(3):
        pose[4 * k + 3] -= sensor[k]
    for block in range((n + BLOCK - 1) // BLOCK):
        size = min(n - block * BLOCK, <Py_ssize_t>BLOCK)
        _look_up(pose, points + 3 * BLOCK * block, size, distances, pixels)
        for k in range(size):
            pixel, slack = bounds + 2 * pixels[k], margin + slope * distances[k]
            is_looked_at = pixel[0] != 0
            in_front += is_looked_at & (distances[k] + slack < pixel[0] * step)
            not_behind += is_looked_at & (distances[k] - slack <= (pixel[1] + 1) * step)
    counts[0], counts[1] = in_front, not_behind - in_front


cdef int _check(const uint16_t[:, :, :, ::1] bounds) except -1:
    if bounds.shape[0] != 6 or bounds.shape[1] != SIDE or bounds.shape[2] != SIDE or bounds.shape[3] != 2:
        raise ValueError("the bounds are not from range_bounds")
    return 0


def count_against(const uint16_t[:, :, :, ::1] bounds, const float[::1] sensor, float step,
                  const float[:, ::1] points, const double[:, :, ::1] poses, float margin, float slope):
    """For each pose, how many points lie in front of what the sensor saw, and how many on it.

    bounds: IN uint16 (6, 128, 128, 2), from range_bounds, with its sensor: IN float32 (3,) and step: IN float.
    points: IN float32 (N, 3), of another cloud.
    poses: IN float64 (K, 4, 4), from that cloud to the sensor's.
    margin, slope: IN float. A point within margin + slope × range of the bounds lies on what was seen.
    Returns int64 (K, 2). Points behind it, or in directions with no returns, are not counted.
    """
    _check(bounds)
    cdef int64_t[:, ::1] counts = np.zeros((poses.shape[0], 2), np.int64)
    cdef Py_ssize_t pose
    with nogil:
        for pose in range(poses.shape[0] if points.shape[0] else 0):
            _count(&bounds[0, 0, 0, 0], &sensor[0], step, &points[0, 0], points.shape[0], &poses[pose, 0, 0], margin,
                   slope, &counts[pose, 0])
    return np.asarray(counts)


def in_front_of(const uint16_t[:, :, :, ::1] bounds, const float[::1] sensor, float step,
                const float[:, ::1] points, const double[:, ::1] pose, float margin, float slope):
    """Which points `count_against` counts as in front, at one pose: IN float64 (4, 4). Returns bool (N,)."""
    _check(bounds)
    cdef unsigned char[::1] is_in_front = np.zeros(points.shape[0], np.uint8)
    cdef int64_t counts[2]
    cdef Py_ssize_t i
    with nogil:
        for i in range(points.shape[0]):
            _count(&bounds[0, 0, 0, 0], &sensor[0], step, &points[i, 0], 1, &pose[0, 0], margin, slope, counts)
            is_in_front[i] = counts[0]
    return np.asarray(is_in_front).view(bool)
