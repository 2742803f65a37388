"""Voxel grids on float64 points, with 64 bits an axis."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from .simd cimport prefetch

from .simd import aligned_floats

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


cdef struct Cell:
    double total[4]  # x, y, z and weight
    int64_t key[3]
    uint64_t hash


cdef struct Grid:
    Cell* cells  # counted from 1
    int32_t* slots  # open addressing: a cell's number, or 0
    uint32_t mask  # one less than the slots
    int32_t n_cells
    double origin[3 * POINTS_PER_BLOCK]  # repeated, so that a block is one flat loop
    double per_voxel


cdef inline int64_t _floor(double value) noexcept nogil:
    """Plus a constant."""
    cdef double rounded = value + ROUNDER
    cdef int64_t whole
    rounded -= 1.0 if rounded - ROUNDER > value else 0.0
    memcpy(&whole, &rounded, 8)
    return whole


cdef void _add_block(Grid* grid, const Real* points, const double* weights, int n, int32_t* numbers) noexcept nogil:
    """There must be room for a cell for each point."""
    cdef double offsets[3 * POINTS_PER_BLOCK]
    cdef int64_t keys[3 * POINTS_PER_BLOCK]
    cdef uint32_t hashes[POINTS_PER_BLOCK]
    cdef int32_t* slots = grid.slots
    cdef int32_t n_cells = grid.n_cells, number
    cdef uint32_t mask = grid.mask, slot
    cdef double weight, per_voxel = grid.per_voxel
    cdef const int64_t* key
    cdef const double* offset
    cdef Cell* cells = grid.cells
    cdef Cell* cell
    cdef Py_ssize_t i, k
    for i in range(3 * n):
        offsets[i] = points[i] - grid.origin[i]
        keys[i] = _floor(offsets[i] * per_voxel)
    for i in range(n):
        key = keys + 3 * i
        hashes[i] = (<uint64_t>key[0] * 0x9E3779B97F4A7C15ULL + <uint64_t>key[1] * 0xC2B2AE3D27D4EB4FULL
                     + <uint64_t>key[2] * 0xD6E8FEB86659FD93ULL) >> 32
        prefetch(slots + (hashes[i] & mask))
    for i in range(n):
        prefetch(cells + slots[hashes[i] & mask])
    for i in range(n):
        key, offset, slot = keys + 3 * i, offsets + 3 * i, hashes[i] & mask
        prefetch(points + 3 * (i + 2 * POINTS_PER_BLOCK))
        if not (fabs(offset[0]) + fabs(offset[1]) + fabs(offset[2])) * per_voxel < MAX_CELL:
            numbers[i] = 0
            continue
        while True:
            number = slots[slot]
            cell = cells + number
            if number == 0:
                n_cells += 1
                slots[slot] = number = n_cells
                cell = cells + number
                cell.key[0], cell.key[1], cell.key[2], cell.hash = key[0], key[1], key[2], hashes[i]
                cell.total[0] = cell.total[1] = cell.total[2] = cell.total[3] = 0
                break
            if ((cell.key[0] ^ key[0]) | (cell.key[1] ^ key[1]) | (cell.key[2] ^ key[2])) == 0:
                break
            slot = (slot + 1) & mask
        numbers[i], weight = number, weights[i] if weights else 1
        for k in range(3):
            cell.total[k] += weight * offset[k]
        cell.total[3] += weight
    grid.n_cells = n_cells


cdef void _rehash(Grid* grid) noexcept nogil:
    cdef uint32_t slot
    cdef int32_t number
    for number in range(1, grid.n_cells + 1):
        slot = grid.cells[number].hash & grid.mask
        while grid.slots[slot]:
            slot = (slot + 1) & grid.mask
        grid.slots[slot] = number


cdef double[:, ::1] _cells_of(const Real[:, ::1] points, const double* weights, const double* origin, double voxel,
                              int32_t* numbers):
    """A Cell a row. `numbers` may be NULL."""
    cdef Py_ssize_t n = points.shape[0], start = 0, stop, capacity = 0, i
    cdef double[:, ::1] cells = np.empty((1, sizeof(Cell) // 8)), grown
    cdef int32_t unwanted[POINTS_PER_BLOCK]
    cdef int32_t[::1] slots
    cdef Grid grid
    grid.cells, grid.slots, grid.mask, grid.n_cells, grid.per_voxel = NULL, NULL, 0, 0, 1 / voxel
    for i in range(3 * POINTS_PER_BLOCK):
        grid.origin[i] = origin[i % 3]
    while start < n:
        if grid.n_cells + POINTS_PER_BLOCK > capacity:
            # The points so far tell how many cells to expect.
            capacity = min(32 * capacity, max(2 * capacity, n * grid.n_cells // start)) if start else FIRST_CAPACITY
            capacity = min(capacity, grid.n_cells + n - start) + POINTS_PER_BLOCK
            grown = aligned_floats(capacity + 1, sizeof(Cell) // 4).view(np.float64)
            memcpy(&grown[0, 0], &cells[0, 0], (grid.n_cells + 1) * sizeof(Cell))
            cells, slots = grown, np.zeros(2 << int(capacity).bit_length(), np.int32)
            grid.cells, grid.slots, grid.mask = <Cell*>&cells[0, 0], &slots[0], slots.shape[0] - 1
            with nogil:
                _rehash(&grid)
        stop = min(n, start + POINTS_PER_SLAB)
        with nogil:
            while start < stop and grid.n_cells + POINTS_PER_BLOCK <= capacity:
                _add_block(&grid, &points[start, 0], weights + start if weights else NULL,
                           min(n - start, <Py_ssize_t>POINTS_PER_BLOCK), numbers + start if numbers else &unwanted[0])
                start += POINTS_PER_BLOCK
        PyErr_CheckSignals()
    return cells[1:grid.n_cells + 1]


def voxel_means(const Real[:, ::1] points, const double[::1] weights, const double[::1] origin, double voxel):
    """The mean of each occupied cell, in the order in which the points first reach them.

    points: IN float32 or float64 (N, 3). Those that are not finite are left out.
    weights: IN float64 (N,), or None for ones.
    origin: IN float64 (3,), a corner of the grid.
    voxel: IN float, a cell's side.
    Returns the means relative to origin, float64 (C, 3), and the cells' summed weights, float64 (C,).
    """
    cdef const double* weight = &weights[0] if weights is not None else NULL
    cdef double[:, ::1] cells = _cells_of(points, weight, &origin[0], voxel, NULL)
    cdef double[:, ::1] means = np.empty((cells.shape[0], 3))
    cdef double[::1] totals = np.empty(cells.shape[0])
    cdef double total
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(cells.shape[0]):
            totals[i] = total = cells[i, 3]
            for k in range(3):
                means[i, k] = cells[i, k] / total
    return np.asarray(means), np.asarray(totals)


def cell_numbers(const double[:, ::1] points, double voxel):
    """For each point, a number that it shares with the others in its cell.

    points: IN float64 (N, 3).
    voxel: IN float, a cell's side.
    Returns int32 (N,), counted from 1. Points that are not finite or out of range get 0.
    """
    cdef int32_t[::1] numbers = np.empty(points.shape[0], np.int32)
    _cells_of[double](points, NULL, [0, 0, 0], voxel, &numbers[0])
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
    """For cells of side / 2**level in a cube: how many have enough occupied octants.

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
