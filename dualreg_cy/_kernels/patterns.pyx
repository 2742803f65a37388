"""The least squares of one pattern of relief on another, for a turn, a shift in x and y, and a growth."""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memset

from .rasters cimport Between, find_between, value_between

cdef enum:
    LAYERS = 6  # two patterns, then their slopes in x, then in y
    UNKNOWNS = 4
    SUMS = (2 * UNKNOWNS + 1) * UNKNOWNS


def under_places(const float[:, :, ::1] images, const double[:, ::1] places, float wholly_known):
    """Samples the images under those places where they are known.

    images: IN float32 (7, rows, columns): the six layers of a pattern, then 1 where they are known.
    places: IN float64 (N, 3), as row, column and height.
    wholly_known: IN float, what the last image must exceed.
    Returns the places' numbers, int64 (K,); their coordinates, float64 (3, K); and the layers, float32 (K, 6).
    """
    if images.shape[0] != LAYERS + 1:
        raise ValueError("a pattern has six layers and a mask")
    cdef int64_t[::1] numbers = np.empty(places.shape[0], np.int64)
    cdef double[:, ::1] kept = np.empty((3, places.shape[0]))
    cdef float[:, ::1] under = np.empty((places.shape[0], LAYERS), np.float32)
    cdef Py_ssize_t n = 0, i, k
    cdef Between cell
    with nogil:
        for i in range(places.shape[0]):
            if (find_between(&cell, places[i, 0], places[i, 1], images.shape[1], images.shape[2])
                    and value_between(&cell, &images[LAYERS, 0, 0]) > wholly_known):
                for k in range(LAYERS):
                    under[n, k] = value_between(&cell, &images[k, 0, 0])
                for k in range(3):
                    kept[k, n] = places[i, k]
                numbers[n] = i
                n += 1
    return np.asarray(numbers)[:n], np.asarray(kept)[:, :n], np.asarray(under)[:n]


cdef inline void _set_row(const float* layers, int pattern, float x, float y, float* row) noexcept nogil:
    cdef float east = layers[2 + pattern] / -2, north = layers[4 + pattern] / -2
    row[0], row[1], row[2], row[3] = x * north - y * east, east, north, x * east + y * north


cdef inline void _add_equation(const float* own, const float* under, int pattern, float x, float y, float weight,
                               float* sums) noexcept nogil:
    cdef float ours[UNKNOWNS]
    cdef float theirs[UNKNOWNS]
    cdef int j, k
    _set_row(own, pattern, x, y, ours)
    _set_row(under, pattern, x, y, theirs)
    for j in range(UNKNOWNS):
        for k in range(UNKNOWNS):
            sums[UNKNOWNS * j + k] += weight * (ours[j] + theirs[j]) * (ours[k] + theirs[k])
            sums[UNKNOWNS * (UNKNOWNS + j) + k] += weight * (ours[j] - theirs[j]) * (ours[k] - theirs[k])
        # Each pattern meets only the other's slope. With its own, its noise would pull on the scale.
        sums[2 * UNKNOWNS * UNKNOWNS + j] += weight * (own[pattern] * theirs[j] - under[pattern] * ours[j])


def pattern_sums(const float[:, ::1] own, const float[:, ::1] under, const double[:, ::1] offsets,
                 const int64_t[::1] blocks, const int64_t[::1] parts, int n_parts, double min_discord):
    """Sums the equations of each part of an overlap. A block of cells weighs by how well the patterns agree in it.

    own, under: IN float32 (N, 6), the layers of the two patterns at each place.
    offsets: IN float64 (2, N), of the places from the overlap's centre.
    blocks, parts: IN int64 (N,), each place's, from 0. n_parts: IN int.
    min_discord: IN float, added to a block's mean squared difference.
    Returns the stiffness from the two slopes' sum, float64 (P, 4, 4); the same from their difference, which is noise;
    and the gradient, float64 (P, 4).
    """
    cdef Py_ssize_t n = own.shape[0], i
    if not (n == under.shape[0] == offsets.shape[1] == blocks.shape[0] == parts.shape[0]
            and own.shape[1] == under.shape[1] == LAYERS and np.min(blocks) >= 0
            and 0 <= np.min(parts) <= np.max(parts) < n_parts):
        raise ValueError("each place needs six layers of each pattern, a block and a part")
    cdef double[:, ::1] by_block = np.zeros((np.max(blocks) + 1, 3))
    cdef double[:, :, ::1] sums = np.zeros((n_parts, 2 * UNKNOWNS + 1, UNKNOWNS))
    cdef float run[SUMS]  # over places that follow each other in one part
    cdef double* total
    cdef int pattern, k
    memset(run, 0, sizeof(run))
    with nogil:
        for i in range(n):
            by_block[blocks[i], 2] += 1
            for pattern in range(2):
                by_block[blocks[i], pattern] += (own[i, pattern] - under[i, pattern]) ** 2
        for i in range(by_block.shape[0]):
            for pattern in range(2):
                by_block[i, pattern] = 1 / (by_block[i, pattern] / max(by_block[i, 2], 1) + min_discord)
        for i in range(n):
            total = &sums[parts[i], 0, 0]
            for pattern in range(2):
                _add_equation(&own[i, 0], &under[i, 0], pattern, offsets[0, i], offsets[1, i],
                              by_block[blocks[i], pattern], run)
            if i + 1 == n or parts[i + 1] != parts[i]:
                for k in range(SUMS):
                    total[k], run[k] = total[k] + run[k], 0
    found = np.asarray(sums)
    return found[:, :UNKNOWNS], found[:, UNKNOWNS:2 * UNKNOWNS], found[:, 2 * UNKNOWNS]
