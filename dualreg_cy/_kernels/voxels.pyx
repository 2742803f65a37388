"""Voxel grids on float64 points, with 64 bits an axis."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memset

from .simd cimport prefetch

cdef enum:
    POINTS_PER_SLAB = 1048576  # between looks at Ctrl-C
    POINTS_PER_BLOCK = 64  # whose slots are fetched together
    FIRST_CAPACITY = 32768
    MORTON_BITS = 21

cdef double MAX_CELL = 4e18  # fits int64; NaN and infinity fail the test too


cdef struct Cell:
    int64_t key[3]
    double total[3]
    double weight
    Py_ssize_t first


cdef struct Visit:
    int64_t key[3]
    uint64_t hash
    Py_ssize_t point


cdef struct Grid:
    Cell* cells
    int32_t* slots  # open addressing: a cell's number plus one, or 0
    Py_ssize_t n_cells
    Py_ssize_t capacity
    uint64_t mask  # one less than the slots
    Py_ssize_t emitted
    bint out_of_memory
    char own_cache_line[64]


cdef inline uint64_t _hash(const int64_t* key) noexcept nogil:
    return (<uint64_t>key[0] * 0x9E3779B97F4A7C15ULL + <uint64_t>key[1] * 0xC2B2AE3D27D4EB4FULL
            + <uint64_t>key[2] * 0xD6E8FEB86659FD93ULL) >> 32


cdef inline int64_t _floor(double value) noexcept nogil:
    cdef int64_t whole = <int64_t>value
    return whole - (value < whole)


cdef inline void _announce(const Grid* grid, Visit* visit, Py_ssize_t point, int64_t x, int64_t y,
                           int64_t z) noexcept nogil:
    visit.key[0], visit.key[1], visit.key[2], visit.point = x, y, z, point
    visit.hash = _hash(visit.key)
    prefetch(grid.slots + (visit.hash & grid.mask))


cdef inline Cell* _cell_of(Grid* grid, const Visit* visit) noexcept nogil:
    """A new one, if it has none. There must be room."""
    cdef uint64_t slot = visit.hash & grid.mask
    cdef Cell* cell
    while grid.slots[slot]:
        cell = grid.cells + grid.slots[slot] - 1
        if ((cell.key[0] ^ visit.key[0]) | (cell.key[1] ^ visit.key[1]) | (cell.key[2] ^ visit.key[2])) == 0:
            return cell
        slot = (slot + 1) & grid.mask
    cell = grid.cells + grid.n_cells
    cell.key[0], cell.key[1], cell.key[2], cell.first = visit.key[0], visit.key[1], visit.key[2], visit.point
    cell.total[0] = cell.total[1] = cell.total[2] = cell.weight = 0
    grid.n_cells += 1
    grid.slots[slot] = grid.n_cells
    return cell


cdef bint _make_room(Grid* grid, Py_ssize_t points_left) noexcept nogil:
    """For one more block. No more cells are asked for than points are left, as fresh memory is slow to touch."""
    if grid.n_cells + min(points_left, <Py_ssize_t>POINTS_PER_BLOCK) <= grid.capacity:
        return True
    cdef Py_ssize_t capacity = max(<Py_ssize_t>FIRST_CAPACITY, 8 * grid.capacity), i
    cdef uint64_t slot
    capacity = min(capacity, grid.n_cells + points_left)
    while grid.mask < 2 * <uint64_t>capacity:
        grid.mask = 2 * grid.mask + 1
    cdef Cell* cells = <Cell*>realloc(grid.cells, capacity * sizeof(Cell))
    free(grid.slots)
    grid.slots = <int32_t*>calloc(grid.mask + 1, sizeof(int32_t))
    if cells != NULL:
        grid.cells = cells
    grid.capacity, grid.out_of_memory = capacity, cells == NULL or grid.slots == NULL
    for i in range(0 if grid.out_of_memory else grid.n_cells):
        slot = _hash(cells[i].key) & grid.mask
        while grid.slots[slot]:
            slot = (slot + 1) & grid.mask
        grid.slots[slot] = i + 1
    return not grid.out_of_memory


cdef void _fill(Grid* grid, const double* points, const double* weights, Py_ssize_t start, Py_ssize_t end,
                const double* origin, double per_voxel, uint64_t part, uint64_t parts) noexcept nogil:
    """Adds a slab's points in this part's cells. One part sums a whole cell in input order, whatever `parts` is."""
    cdef Visit visits[POINTS_PER_BLOCK]
    cdef double x, y, z, weight, x0 = origin[0], y0 = origin[1], z0 = origin[2]
    cdef Py_ssize_t stop = min(end, start + POINTS_PER_SLAB), i, n, j
    cdef int64_t kx
    cdef Cell* cell
    while start < stop and _make_room(grid, end - start):
        n = 0
        for i in range(start, min(stop, start + POINTS_PER_BLOCK)):
            x = points[3 * i] - x0
            if not fabs(x * per_voxel) < MAX_CELL:
                continue
            kx = _floor(x * per_voxel)
            # Parts own slices four cells thick: successive points mostly share an owner, so this predicts well.
            if parts > 1 and (((<uint64_t>(kx >> 2) * 0x9E3779B97F4A7C15ULL) >> 32) * parts) >> 32 != part:
                continue
            y, z = points[3 * i + 1] - y0, points[3 * i + 2] - z0
            if (fabs(y) + fabs(z)) * per_voxel < MAX_CELL:
                _announce(grid, visits + n, i, kx, _floor(y * per_voxel), _floor(z * per_voxel))
                n += 1
        for j in range(n):
            cell, i = _cell_of(grid, visits + j), visits[j].point
            weight = weights[i] if weights != NULL else 1
            cell.total[0] += weight * (points[3 * i] - x0)
            cell.total[1] += weight * (points[3 * i + 1] - y0)
            cell.total[2] += weight * (points[3 * i + 2] - z0)
            cell.weight += weight
        start += POINTS_PER_BLOCK


cdef void _emit(Grid* grids, int parts, double* means, double* weights) noexcept nogil:
    """Merges the parts' cells in the order in which the input first reached them."""
    cdef Grid* grid
    cdef const Cell* cell
    cdef int part, k
    while True:
        grid, cell = NULL, NULL
        for part in range(parts):
            if grids[part].emitted < grids[part].n_cells:
                if cell == NULL or grids[part].cells[grids[part].emitted].first < cell.first:
                    grid, cell = grids + part, grids[part].cells + grids[part].emitted
        if cell == NULL:
            return
        for k in range(3):
            means[k] = cell.total[k] / cell.weight
        weights[0] = cell.weight
        grid.emitted += 1
        means, weights = means + 3, weights + 1


def voxel_means(const double[:, ::1] points, const double[::1] weights, const double[::1] origin, double voxel,
                int threads):
    """The mean of each occupied cell, in the order in which the points first reach them.

    points: IN float64 (N, 3). Those that are not finite are left out.
    weights: IN float64 (N,), or None for ones.
    origin: IN float64 (3,), a corner of the grid.
    voxel: IN float, a cell's side. threads: IN int.
    Returns the means relative to origin, float64 (C, 3), and the cells' summed weights, float64 (C,).
    """
    cdef Py_ssize_t n = points.shape[0], start, n_cells = 0
    cdef const double* weight = &weights[0] if weights is not None and n else NULL
    cdef double[:, ::1] means
    cdef double[::1] totals
    cdef int part
    cdef Grid* grids = <Grid*>calloc(threads, sizeof(Grid))
    if grids == NULL:
        raise MemoryError
    try:
        for start in range(0, n, POINTS_PER_SLAB):
            for part in prange(threads, nogil=True, num_threads=threads):
                _fill(grids + part, &points[0, 0], weight, start, n, &origin[0], 1 / voxel, part, threads)
            for part in range(threads):
                if grids[part].out_of_memory:
                    raise MemoryError
            PyErr_CheckSignals()
        for part in range(threads):
            n_cells += grids[part].n_cells
        means, totals = np.empty((n_cells, 3)), np.empty(n_cells)
        if n_cells:
            with nogil:
                _emit(grids, threads, &means[0, 0], &totals[0])
        return np.asarray(means), np.asarray(totals)
    finally:
        for part in range(threads):
            free(grids[part].cells)
            free(grids[part].slots)
        free(grids)


def cell_numbers(const double[:, ::1] points, double voxel):
    """For each point, a number that it shares with the others in its cell.

    points: IN float64 (N, 3).
    voxel: IN float, a cell's side.
    Returns int32 (N,), counted from 1. Points that are not finite or out of range get 0.
    """
    cdef int32_t[::1] numbers = np.zeros(points.shape[0], np.int32)
    cdef Grid grid
    cdef Visit visits[POINTS_PER_BLOCK]
    cdef Py_ssize_t start = 0, i, n
    memset(&grid, 0, sizeof(grid))
    with nogil:
        while start < points.shape[0] and _make_room(&grid, points.shape[0] - start):
            n = 0
            for i in range(start, min(points.shape[0], start + POINTS_PER_BLOCK)):
                if (fabs(points[i, 0]) + fabs(points[i, 1]) + fabs(points[i, 2])) / voxel < MAX_CELL:
                    _announce(&grid, visits + n, i, _floor(points[i, 0] / voxel), _floor(points[i, 1] / voxel),
                              _floor(points[i, 2] / voxel))
                    n += 1
            for i in range(n):
                numbers[visits[i].point] = _cell_of(&grid, visits + i) - grid.cells + 1
            start += POINTS_PER_BLOCK
    free(grid.cells)
    free(grid.slots)
    if grid.out_of_memory:
        raise MemoryError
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


def octree_census(const double[:, ::1] points, const double[::1] corner, double side, int min_children, int threads):
    """For cells of side / 2**level in a cube: how many have enough occupied octants.

    points: IN float64 (N, 3). Those outside the cube are left out.
    corner: IN float64 (3,), the cube's lowest corner. side: IN float, its side.
    min_children: IN int from 2 to 8, the octants that are enough. threads: IN int.
    Returns int64 (21,), for levels 0 to 20.
    """
    cdef Py_ssize_t i, n = points.shape[0]
    cdef uint64_t[::1] codes = np.empty(n, np.uint64)
    cdef int64_t[::1] census = np.zeros(MORTON_BITS, np.int64)
    cdef int children[MORTON_BITS]
    cdef uint64_t parent[MORTON_BITS]
    cdef uint64_t cell
    cdef int height
    for i in prange(n, nogil=True, num_threads=threads):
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
