"""Voxel grids of any extent, as hash tables."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.view cimport array
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy

from .simd cimport prefetch

ctypedef fused Real:
    float
    double

cdef enum:
    POINTS_PER_SLAB = 1048576  # between looks at Ctrl-C
    POINTS_PER_BLOCK = 64  # whose slots are fetched together
    FIRST_CAPACITY = 8192
    MORTON_BITS = 21

cdef double MAX_CELL = 2e15  # float64 tells cells apart up to here; NaN and infinity fail the test too
cdef double ROUNDER = 1.5 * 2.0 ** 52  # adding it leaves the nearest whole number in the lowest bits


cdef inline uint64_t _floor(double value) noexcept nogil:
    """Rounds down to a whole number, offset by a constant that is the same for all values."""
    cdef double rounded = value + ROUNDER
    cdef uint64_t whole
    rounded -= 1.0 if rounded - ROUNDER > value else 0.0
    memcpy(&whole, &rounded, 8)
    return whole


cdef inline uint64_t _key_of(const uint64_t* cell) noexcept nogil:
    """Hashes a cell. No two within a million of each other share a key, and others do by a chance of 1 in 2**64."""
    return cell[0] * 0x9E3779B97F4A7C15ULL + cell[1] * 0xC2B2AE3D27D4EB4FULL + cell[2] * 0xD6E8FEB86659FD93ULL


cdef class _Grid:
    """A hash table of cells. Fresh memory is slow to touch, so its sums grow in place and become the result."""

    cdef double* sums  # x, y, z and weight of each cell
    cdef uint64_t* keys
    cdef int32_t* slots  # open addressing: a cell's number plus one, or 0
    cdef uint32_t mask  # one less than the slots
    cdef Py_ssize_t n_cells, capacity
    cdef double origin[3 * POINTS_PER_BLOCK]  # repeated, so that a block is one flat loop
    cdef double per_voxel

    def __dealloc__(self):
        free(self.sums)
        free(self.keys)
        free(self.slots)


cdef void _add_block(_Grid grid, const Real* points, const double* weights, int n, int32_t* numbers) noexcept nogil:
    """Adds a block of points to the grid, which must have room for a new cell for each."""
    cdef double offsets[3 * POINTS_PER_BLOCK]
    cdef uint64_t cells[3 * POINTS_PER_BLOCK]
    cdef uint64_t own[POINTS_PER_BLOCK]
    cdef int32_t* slots = grid.slots
    cdef uint64_t* keys = grid.keys
    cdef uint32_t mask = grid.mask, slot
    cdef double weight, per_voxel = grid.per_voxel
    cdef const double* offset
    cdef double* sums
    cdef Py_ssize_t n_cells = grid.n_cells, number, i, k
    for i in range(3 * n):
        offsets[i] = points[i] - grid.origin[i]
        cells[i] = _floor(offsets[i] * per_voxel)
    for i in range(n):
        own[i] = _key_of(cells + 3 * i)
        prefetch(slots + (own[i] >> 32 & mask))
    for i in range(n):
        number = max(slots[own[i] >> 32 & mask] - 1, 0)
        prefetch(keys + number)
        prefetch(grid.sums + 4 * number)
    for i in range(n):
        offset, slot, numbers[i] = offsets + 3 * i, own[i] >> 32 & mask, 0
        prefetch(points + 3 * (i + POINTS_PER_BLOCK))
        if not (fabs(offset[0]) + fabs(offset[1]) + fabs(offset[2])) * per_voxel < MAX_CELL:
            continue
        while slots[slot] and keys[slots[slot] - 1] != own[i]:
            slot = (slot + 1) & mask
        if not slots[slot]:
            keys[n_cells], slots[slot] = own[i], n_cells + 1
            for k in range(4):
                grid.sums[4 * n_cells + k] = 0
            n_cells += 1
        numbers[i], weight = slots[slot], weights[i] if weights else 1
        sums = grid.sums + 4 * <Py_ssize_t>(numbers[i] - 1)
        for k in range(3):
            sums[k] += weight * offset[k]
        sums[3] += weight
    grid.n_cells = n_cells


cdef void* _resized(void* memory, size_t size) except NULL nogil:
    memory = realloc(memory, size)
    if not memory:
        with gil:
            raise MemoryError
    return memory


cdef int _make_room(_Grid grid, Py_ssize_t points_done, Py_ssize_t points_left) except -1 nogil:
    """Grows the grid for as many cells as the points so far lead one to expect."""
    cdef Py_ssize_t expected = grid.n_cells + points_left * grid.n_cells // max(points_done, 1), number
    cdef uint32_t slot
    expected = min(32 * grid.capacity, max(2 * grid.capacity, expected)) if points_done else FIRST_CAPACITY
    grid.capacity = min(expected, grid.n_cells + points_left) + POINTS_PER_BLOCK
    grid.sums = <double*>_resized(grid.sums, grid.capacity * 4 * sizeof(double))
    grid.keys = <uint64_t*>_resized(grid.keys, grid.capacity * sizeof(uint64_t))
    while grid.mask // 2 < grid.capacity:
        grid.mask = 2 * grid.mask + 1
    free(grid.slots)
    grid.slots = <int32_t*>calloc(<size_t>grid.mask + 1, sizeof(int32_t))
    if not grid.slots:
        with gil:
            raise MemoryError
    for number in range(grid.n_cells):
        slot = grid.keys[number] >> 32 & grid.mask
        while grid.slots[slot]:
            slot = (slot + 1) & grid.mask
        grid.slots[slot] = number + 1
    return 0


cdef _Grid _grid_of(const Real[:, ::1] points, const double* weights, const double* origin, double voxel,
                    int32_t* numbers):
    """Sums all points into a new grid, and writes each one's cell into `numbers` unless that is NULL."""
    cdef Py_ssize_t n = points.shape[0], start = 0, stop, i
    cdef int32_t unwanted[POINTS_PER_BLOCK]
    cdef _Grid grid = _Grid()
    grid.per_voxel = 1 / voxel
    for i in range(3 * POINTS_PER_BLOCK):
        grid.origin[i] = origin[i % 3]
    while start < n:
        stop = min(n, start + POINTS_PER_SLAB)
        with nogil:
            while start < stop:
                if grid.n_cells + POINTS_PER_BLOCK > grid.capacity:
                    _make_room(grid, start, n - start)
                _add_block(grid, &points[start, 0], weights + start if weights else NULL,
                           min(n - start, <Py_ssize_t>POINTS_PER_BLOCK), numbers + start if numbers else &unwanted[0])
                start += POINTS_PER_BLOCK
        PyErr_CheckSignals()
    return grid


cdef array _owner_of(void* memory, Py_ssize_t count):
    """Wraps the memory's first doubles as an array. Unless this raises, the array frees it."""
    cdef array owner = array((count,), sizeof(double), "d", allocate_buffer=False)
    owner.data, owner.callback_free_data = <char*>_resized(memory, count * sizeof(double)), free
    return owner


def voxel_means(const Real[:, ::1] points, const double[::1] weights, const double[::1] origin, double voxel):
    """Computes the mean of each occupied cell, in the order in which the points first reach them.

    points: IN float32 or float64 (N, 3). Those that are not finite are left out.
    weights: IN float64 (N,), or None for ones.
    origin: IN float64 (3,), a corner of the grid.
    voxel: IN float, a cell's side.
    Returns the means relative to origin, float64 (C, 3), and the cells' summed weights, float64 (C,).
    """
    cdef const double* weight = &weights[0] if weights is not None else NULL
    cdef _Grid grid = _grid_of(points, weight, &origin[0], voxel, NULL)
    cdef double sums[4]
    cdef Py_ssize_t n = grid.n_cells, i, k
    with nogil:
        for i in range(n):
            memcpy(sums, grid.sums + 4 * i, sizeof(sums))
            memcpy(grid.keys + i, sums + 3, sizeof(double))
            for k in range(3):
                grid.sums[3 * i + k] = sums[k] / sums[3]
    if not n:
        return np.empty((0, 3)), np.empty(0)
    means, grid.sums = _owner_of(grid.sums, 3 * n), NULL
    totals, grid.keys = _owner_of(grid.keys, n), NULL
    return np.asarray(means).reshape(n, 3), np.asarray(totals)


def cell_numbers(const double[:, ::1] points, double voxel):
    """Gives each point a number that it shares with the others in its cell.

    points: IN float64 (N, 3).
    voxel: IN float, a cell's side.
    Returns int32 (N,), counted from 1. Points that are not finite or out of range get 0.
    """
    cdef int32_t[::1] numbers = np.empty(points.shape[0], np.int32)
    _grid_of[double](points, NULL, [0, 0, 0], voxel, &numbers[0])
    return np.asarray(numbers)


cdef inline uint64_t _spread(uint64_t bits) noexcept nogil:
    bits = (bits | bits << 32) & 0x1F00000000FFFFULL
    bits = (bits | bits << 16) & 0x1F0000FF0000FFULL
    bits = (bits | bits << 8) & 0x100F00F00F00F00FULL
    bits = (bits | bits << 4) & 0x10C30C30C30C30C3ULL
    return (bits | bits << 2) & 0x1249249249249249ULL


cdef inline uint64_t _morton(const double* point, const double* corner, double per_cell) noexcept nogil:
    cdef uint64_t code = 0
    cdef double cell
    cdef int k
    for k in range(3):
        cell = (point[k] - corner[k]) * per_cell
        if not 0 <= cell < 1 << MORTON_BITS:
            return 0
        code |= _spread(<int64_t>cell) << k
    return code


cdef extern from *:
    int __builtin_clzll(uint64_t) nogil


def octree_census(const double[:, ::1] points, const double[::1] corner, double side, int min_children):
    """Counts, for each level, the cells of side / 2**level in a cube that have enough occupied octants.

    points: IN float64 (N, 3). Those outside the cube are left out.
    corner: IN float64 (3,), the cube's lowest corner. side: IN float, its side.
    min_children: IN int from 2 to 8, the octants that are enough.
    Returns int64 (21,), for levels 0 to 20.
    """
    cdef Py_ssize_t i, n = points.shape[0]
    cdef uint64_t[::1] codes = np.empty(n, np.uint64)
    cdef int64_t[::1] census = np.zeros(MORTON_BITS, np.int64)
    cdef int children[MORTON_BITS]
    cdef uint64_t parent[MORTON_BITS]
    cdef uint64_t cell
    cdef int height
    with nogil:
        for i in range(n):
            codes[i] = _morton(&points[i, 0], &corner[0], (1 << MORTON_BITS) / side)
    np.asarray(codes).sort()
    with nogil:
        for height in range(MORTON_BITS):
            parent[height], children[height] = 0, 1
        for i in range(1, n):
            if codes[i] != codes[i - 1] and codes[i - 1]:
                # Neighbours in Morton order part ways in exactly one cell, which gains a child.
                height = (63 - __builtin_clzll(codes[i] ^ codes[i - 1])) // 3
                cell = codes[i] >> 3 * height + 3
                children[height] = (children[height] if parent[height] == cell else 1) + 1
                parent[height] = cell
                census[MORTON_BITS - 1 - height] += children[height] == min_children
    return np.asarray(census)
