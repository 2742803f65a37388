"""What a scanner could see: occlusion from a trial viewpoint, and the dust that it saw past."""

import numpy as np

from libc.math cimport INFINITY, fabsf, sqrtf
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t

from .rigid cimport dot
from .together cimport run_tasks

cdef enum:
    GRID_BITS = 7
    GRID = 128  # cells a side, centred on the origin
    MAX_SPLAT = 12  # pixels
    PIXEL_POINTS = 4  # on average, where dust is looked for
    MAX_CLUSTER = 16  # counting stops here

cdef float LIFT_CELLS = 1.8  # a ray starts this far off its surface, clear of the surface's own cells
cdef float STEP_CELLS = 0.9
cdef float SHORT_SQ = 1.1  # dust lies at least 5 % short of what is behind it


cdef struct Rays:
    const uint8_t* grid
    const float* low
    const float* high
    const float* points
    const float* normals
    Py_ssize_t n_points
    const float* eyes
    uint8_t* clear


cdef inline int _cell(float x, float y, float z) noexcept nogil:
    cdef unsigned i = <int>x, j = <int>y, k = <int>z
    return (i << GRID_BITS | j) << GRID_BITS | k if (i | j | k) < GRID else -1


cdef bint _clear_ray(const uint8_t* grid, const float* low, const float* high, const float* point,
                     const float* normal, const float* eye) noexcept nogil:
    cdef float at[3]
    cdef float step[3]
    cdef int k, cell
    for k in range(3):
        step[k] = eye[k] - point[k]
    cdef float lift = LIFT_CELLS if dot(step, normal) > 0 else -LIFT_CELLS
    for k in range(3):
        at[k] = point[k] + lift * normal[k]
        step[k] = eye[k] - at[k]
    cdef float steps = sqrtf(dot(step, step)) / STEP_CELLS + <float>1e-6, inside = steps
    for k in range(3):
        step[k] /= steps
        if step[k] != 0:
            inside = min(inside, ((high[k] if step[k] > 0 else low[k]) - at[k]) / step[k] + 1)
    for k in range(<int>max(<float>0, min(inside, <float>(2 * GRID)))):
        cell = _cell(at[0] + k * step[0], at[1] + k * step[1], at[2] + k * step[2])
        if cell >= 0 and grid[cell >> 3] >> (cell & 7) & 1:
            return False
    return True


cdef int _eye_task(const void* given, ptrdiff_t eye, int seat) noexcept nogil:
    cdef Rays rays = (<const Rays*>given)[0]
    cdef Py_ssize_t i
    for i in range(rays.n_points):
        rays.clear[eye * rays.n_points + i] = _clear_ray(rays.grid, rays.low, rays.high, rays.points + 3 * i,
                                                         rays.normals + 3 * i, rays.eyes + 3 * eye)
    return 0


cdef class Occluders:
    """A cloud as occupied cells, to cast rays through."""

    cdef uint8_t[::1] _grid
    cdef float _low[3]
    cdef float _high[3]
    cdef float _cell_size

    def __init__(self, const float[:, ::1] points, float cell_size):
        """Marks the cells of a grid of 128 a side, centred on the origin.

        points: IN float32 (N, 3). Those outside the grid are left out.
        cell_size: IN float, a cell's side.
        """
        cdef int i, k, cell
        self._grid, self._cell_size = np.zeros(GRID * GRID * GRID // 8, np.uint8), cell_size
        self._low[:] = [GRID, GRID, GRID]
        cdef float[:, ::1] cells = self._in_cells(points)
        for i in range(cells.shape[0]):
            cell = _cell(cells[i, 0], cells[i, 1], cells[i, 2])
            if cell >= 0:
                self._grid[cell >> 3] |= 1 << (cell & 7)
                for k in range(3):
                    self._low[k] = min(self._low[k], cells[i, k] - 1)
                    self._high[k] = max(self._high[k], cells[i, k] + 1)

    cdef object _in_cells(self, points):
        return np.clip(np.asarray(points) / np.float32(self._cell_size) + np.float32(GRID // 2), -1e6, 1e6)

    def visible(self, const float[:, ::1] points, const float[:, ::1] normals, const float[:, ::1] viewpoints,
                int threads):
        """Tells whether nothing lies between each viewpoint and each point.

        points, normals: IN float32 (N, 3). A ray starts a little off its point, along the normal of either sign.
        viewpoints: IN float32 (V, 3), in the points' frame.
        threads: IN int.
        Returns bool (V, N).
        """
        cdef float[:, ::1] cells = self._in_cells(points), eyes = self._in_cells(viewpoints)
        cdef uint8_t[:, ::1] clear = np.empty((eyes.shape[0], cells.shape[0]), np.uint8)
        cdef Rays rays = Rays(&self._grid[0], &self._low[0], &self._high[0], &cells[0, 0], &normals[0, 0],
                              cells.shape[0], &eyes[0, 0], &clear[0, 0])
        run_tasks(_eye_task, &rays, eyes.shape[0], threads)
        return np.asarray(clear).view(bool)


cdef inline Py_ssize_t _pixel(const float* ray, int side) noexcept nogil:
    """Returns a ray's pixel in a cube map whose faces have a border of one empty pixel."""
    cdef int axis = 0 if fabsf(ray[0]) >= fabsf(ray[1]) else 1
    axis = axis if fabsf(ray[axis]) >= fabsf(ray[2]) else 2
    cdef float half = (side - 2) * <float>0.4999, per_depth = half / (fabsf(ray[axis]) + <float>1e-30)
    cdef int row = <int>(ray[(axis + 1) % 3] * per_depth + half + 1)
    cdef int column = <int>(ray[(axis + 2) % 3] * per_depth + half + 1)
    return ((2 * axis + (ray[axis] < 0)) * side + row) * side + column


cdef void _paint(float* image, int side, const float* ray, float radius) noexcept nogil:
    cdef int pixel = _pixel(ray, side), row, column, i, j
    cdef float range_sq = dot(ray, ray), depth = max(fabsf(ray[0]), fabsf(ray[1]), fabsf(ray[2]))
    cdef int reach = <int>min(radius * side / 2 / (depth + <float>1e-30) + <float>0.25, <float>MAX_SPLAT)
    image[pixel] = min(image[pixel], range_sq)
    if reach:
        row, column = pixel // side % side, pixel % side
        for i in range(max(1, row - reach) - row, min(side - 2, row + reach) - row + 1):
            for j in range(max(1, column - reach) - column, min(side - 2, column + reach) - column + 1):
                image[pixel + i * side + j] = min(image[pixel + i * side + j], range_sq)


def range_image(const float[:, ::1] points, const float[::1] sensor, int side, float radius):
    """Paints a cube map of the squared range to the nearest point in each direction.

    points: IN float32 (N, 3).
    sensor: IN float32 (3,), the scanner's position.
    side: IN int, a face's pixels a side, with its border of one.
    radius: IN float, points are painted this wide, so that a near surface has no holes.
    Returns float32 (6, side, side), infinite where there is no point.
    """
    image = np.full((6, side, side), np.inf, np.float32)
    cdef float[::1] pixels = image.reshape(-1)
    cdef float ray[3]
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(points.shape[0]):
            for k in range(3):
                ray[k] = points[i, k] - sensor[k]
            _paint(&pixels[0], side, ray, radius)
    return image


def hidden_share(const float[:, :, ::1] image, const float[::1] sensor, const float[:, ::1] points,
                 const float[:, ::1] normals, double margin):
    """Measures the share of points with something in front on all sides.

    image: IN float32 (6, side, side), from range_image.
    sensor: IN float32 (3,), where the image was made from.
    points, normals: IN float32 (N, 3), in the sensor's cloud's frame.
    margin: IN float, what is in front must be more than this off the point's own surface.
    Returns a float from 0 to 1.
    """
    cdef int side = image.shape[1], hidden = 0, k
    cdef const float* around
    cdef float ray[3]
    cdef float farthest_sq, range_sq
    cdef Py_ssize_t i
    with nogil:
        for i in range(points.shape[0]):
            for k in range(3):
                ray[k] = points[i, k] - sensor[k]
            around, farthest_sq = &image[0, 0, 0] + _pixel(ray, side) - side - 1, 0
            for k in range(9):
                range_sq = around[k // 3 * side + k % 3]
                farthest_sq = max(farthest_sq, range_sq if range_sq < INFINITY else 0)
            if farthest_sq > 0:
                hidden += (1 - sqrtf(farthest_sq / dot(ray, ray))) * fabsf(dot(ray, &normals[i, 0])) > margin
    return <double>hidden / max(1, points.shape[0])


cdef void _cover(const int* heads, const int* links, const float* rays, float* cover, int side, const float* ray,
                 const float* normal, float radius, float margin) noexcept nogil:
    """Adds one disc to the cover of each probe whose ray passes through it. A pixel's probes are a linked list."""
    cdef int pixel = _pixel(ray, side), row = pixel // side % side, column = pixel % side, i, j, k, probe
    cdef float depth = max(fabsf(ray[0]), fabsf(ray[1]), fabsf(ray[2])) + <float>1e-30, height = dot(ray, normal)
    cdef int reach = <int>min(radius * side / 2 / depth + <float>0.7, <float>side)
    cdef float behind, share, off_sq
    for i in range(max(1, row - reach) - row, min(side - 2, row + reach) - row + 1):
        for j in range(max(1, column - reach) - column, min(side - 2, column + reach) - column + 1):
            probe = heads[pixel + i * side + j]
            while probe >= 0:
                behind = dot(rays + 3 * probe, normal)
                if behind * height > 0 and fabsf(behind) > fabsf(height) + margin:
                    share, off_sq = height / behind, 0
                    for k in range(3):
                        off_sq += (share * rays[3 * probe + k] - ray[k]) ** 2
                    cover[probe] += max(<float>0, 1 - off_sq / (radius * radius))
                probe = links[probe]


def covered_share(const float[:, ::1] probes, const float[:, ::1] centres, const float[:, ::1] normals,
                  const float[::1] sensor, float radius, float margin):
    """Measures the share of probes whose rays pass through a disc. A disc is opaque at its centre, and fades outward.

    probes: IN float32 (P, 3).
    centres, normals: IN float32 (N, 3), and radius: IN float, of the discs.
    sensor: IN float32 (3,), where the rays start.
    margin: IN float, a probe must lie more than this behind a disc's plane.
    Returns a float from 0 to 1.
    """
    cdef int side = 8 + <int>sqrtf(probes.shape[0] / <float>2)  # about three pixels to a probe
    cdef int[::1] heads = np.full(6 * side * side, -1, np.intc), links = np.empty(probes.shape[0], np.intc)
    cdef float[:, ::1] rays = np.empty((probes.shape[0], 3), np.float32)
    cdef float[::1] cover = np.zeros(probes.shape[0], np.float32)
    cdef float ray[3]
    cdef Py_ssize_t i, k, pixel
    with nogil:
        for i in range(probes.shape[0]):
            for k in range(3):
                rays[i, k] = probes[i, k] - sensor[k]
            pixel = _pixel(&rays[i, 0], side)
            links[i], heads[pixel] = heads[pixel], i
        for i in range(centres.shape[0]):
            for k in range(3):
                ray[k] = centres[i, k] - sensor[k]
            _cover(&heads[0], &links[0], &rays[0, 0], &cover[0], side, ray, &normals[i, 0], radius, margin)
    return float(np.minimum(cover, 1).sum()) / max(1, probes.shape[0])


cdef float _backdrop_sq(const float* farthest_sq, int side) noexcept nogil:
    """Returns a range that the rays reach in two thirds of the 3×3 pixels around one, of those that hold returns."""
    cdef float ascending[9]
    cdef float value
    cdef int n = 0, k, j
    for k in range(9):
        value, j = farthest_sq[(k // 3 - 1) * side + k % 3 - 1], n
        if value > 0:
            while j and ascending[j - 1] > value:
                ascending[j], j = ascending[j - 1], j - 1
            ascending[j], n = value, n + 1
    return ascending[n // 3] if n > 2 else ascending[n - 1] if n else 0


def cluster_sizes(const float[:, ::1] points, const float[::1] sensor, const int[::1] rows):
    """Counts the points close to each of some, itself included, if the rays around it go farther. Dust has few.

    points: IN float32 (N, 3). sensor: IN float32 (3,).
    rows: IN int32 (R,), of the points to count around.
    Returns uint8 (R,), at most 16. It is 16 also where the rays around a point stop.
    """
    cdef Py_ssize_t n = points.shape[0], i, pixel
    cdef int side = 10 + <int>sqrtf(n / <float>(6 * PIXEL_POINTS)), k, j, own, other, near
    cdef float[::1] farthest_sq = np.zeros(6 * side * side, np.float32), range_sq = np.empty(n, np.float32)
    cdef int[::1] heads = np.full(6 * side * side, -1, np.intc), links = np.empty(n, np.intc)
    cdef uint8_t[::1] sizes = np.full(rows.shape[0], MAX_CLUSTER, np.uint8)
    cdef float ray[3]
    cdef float reach_sq = (<float>3 / side) ** 2  # a pixel and a half
    with nogil:
        for i in range(n):
            for k in range(3):
                ray[k] = points[i, k] - sensor[k]
            pixel, range_sq[i] = _pixel(ray, side), dot(ray, ray)
            farthest_sq[pixel] = max(farthest_sq[pixel], range_sq[i])
            links[i], heads[pixel] = heads[pixel], i
        for i in range(rows.shape[0]):
            own, near = rows[i], 0
            for k in range(3):
                ray[k] = points[own, k] - sensor[k]
            pixel = _pixel(ray, side)
            if SHORT_SQ * range_sq[own] < _backdrop_sq(&farthest_sq[pixel], side):
                for k in range(9):
                    other = heads[pixel + (k // 3 - 1) * side + k % 3 - 1]
                    while other >= 0 and near < MAX_CLUSTER:
                        for j in range(3):
                            ray[j] = points[other, j] - points[own, j]
                        near += dot(ray, ray) < reach_sq * range_sq[own]
                        other = links[other]
                sizes[i] = near
    return np.asarray(sizes)
