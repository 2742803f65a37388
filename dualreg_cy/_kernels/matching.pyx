"""Nearest descriptors by a blocked matrix product with a running maximum."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from .simd cimport FPFH_PADDED, QUERY_BLOCK, TARGET_BLOCK, Loops, active_loops, groups_of

from .simd import aligned_floats

cdef enum:
    QUERIES_PER_TASK = 64
    PANEL = 33  # the columns that one sum_rows covers
    TILE_FLOATS = 6144  # of targets: stays in the first-level cache while a task's queries pass over it
    PRODUCTS_PER_SLAB = 1000000000  # between looks at Ctrl-C


cdef void _pack(const float* targets, Py_ssize_t n, int dims, Py_ssize_t block, float* out) noexcept nogil:
    cdef int lane, d
    cdef float value, squared
    for lane in range(TARGET_BLOCK):
        squared = 0 if block * TARGET_BLOCK + lane < n else INFINITY
        for d in range(dims):
            value = targets[min(n - 1, block * TARGET_BLOCK + lane) * dims + d]
            out[(d + 1) * TARGET_BLOCK + lane] = value
            squared += value * value
        out[lane] = -squared / 2


cdef void _match_task(const Loops* loops, const float* queries, int n, const float* blocks, int n_blocks, int dims,
                      float* score, int32_t* ids) noexcept nogil:
    cdef int per_tile = max(1, TILE_FLOATS // (TARGET_BLOCK * (dims + 1))), tile, group, q, d
    for tile in range(groups_of(n_blocks, per_tile)):
        for group in range(n // QUERY_BLOCK):
            q = group * QUERY_BLOCK
            loops.best_targets(queries + q * dims, blocks, tile * per_tile, min(n_blocks, (tile + 1) * per_tile), dims,
                               score + q, ids + q)
    for q in range(n):
        score[q] *= -2
        for d in range(dims):
            score[q] += queries[q * dims + d] * queries[q * dims + d]


def nearest_descriptors(const float[:, ::1] queries, const float[:, ::1] targets, int threads):
    """Each query's nearest target.

    queries: IN float32 (Q, D), descriptors.
    targets: IN float32 (N, D), descriptors; at least one.
    threads: IN int.
    Returns the targets' rows, int32 (Q,), and the squared distances, float32 (Q,).
    """
    cdef int dims = targets.shape[1], n_blocks = groups_of(targets.shape[0], TARGET_BLOCK), block
    cdef Py_ssize_t wanted = queries.shape[0], n = groups_of(wanted, QUERY_BLOCK) * QUERY_BLOCK, first, start, stop
    if dims == 0 or n_blocks == 0 or queries.shape[1] != dims:
        raise ValueError("descriptors must have the same length, and there must be a target")
    if n != wanted:
        queries = np.concatenate([queries, np.zeros((n - wanted, dims), np.float32)])
    cdef float[:, ::1] blocks = aligned_floats(n_blocks, (dims + 1) * TARGET_BLOCK)
    cdef float[::1] score = np.full(n, -np.inf, np.float32)
    cdef int32_t[::1] ids = np.zeros(n, np.int32)
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t slab = threads * QUERIES_PER_TASK * groups_of(
        PRODUCTS_PER_SLAB, QUERIES_PER_TASK * dims * targets.shape[0]
    )
    for block in prange(n_blocks, nogil=True, num_threads=threads):
        _pack(&targets[0, 0], targets.shape[0], dims, block, &blocks[block, 0])
    for first in range(0, n, slab):
        stop = min(n, first + slab)
        for start in prange(first, stop, QUERIES_PER_TASK, nogil=True, num_threads=threads, schedule="dynamic"):
            _match_task(loops, &queries[start, 0], min(<Py_ssize_t>QUERIES_PER_TASK, n - start), &blocks[0, 0],
                        n_blocks, dims, &score[start], &ids[start])
        PyErr_CheckSignals()
    return np.asarray(ids)[:wanted], np.maximum(score, 0)[:wanted]


cdef void _project_row(const Loops* loops, const float* row, const float* panel, const int32_t* every, int dims,
                       int components, float* out) noexcept nogil:
    cdef float sums[FPFH_PADDED]
    loops.sum_rows(panel, every, row, dims, sums)
    memcpy(out, sums, 4 * components)


def project(const float[:, ::1] rows, basis, int threads):
    """rows @ basis. BLAS would start threads of its own, and its sums depend on how many.

    rows: IN float32 (N, D), descriptors.
    basis: IN float (D, C), a component a column.
    threads: IN int.
    Returns float32 (N, C).
    """
    cdef int dims = basis.shape[0], components = basis.shape[1], panel
    if rows.shape[1] != dims or dims == 0 or components == 0:
        raise ValueError("the basis needs a row for each column")
    packed = aligned_floats(groups_of(components, PANEL) * dims, FPFH_PADDED)
    packed[:] = 0
    for panel in range(groups_of(components, PANEL)):
        columns = basis[:, panel * PANEL:(panel + 1) * PANEL]
        packed[panel * dims:(panel + 1) * dims, :columns.shape[1]] = columns
    cdef float[:, ::1] panels = packed, out = np.empty((rows.shape[0], components), np.float32)
    cdef int32_t[::1] every = np.arange(dims, dtype=np.int32)
    cdef const Loops* loops = active_loops()
    cdef Py_ssize_t i
    for panel in range(groups_of(components, PANEL)):  # outermost, so that it stays in the cache
        for i in prange(rows.shape[0], nogil=True, num_threads=threads):
            _project_row(loops, &rows[i, 0], &panels[panel * dims, 0], &every[0], dims,
                         min(<int>PANEL, components - panel * PANEL), &out[i, panel * PANEL])
    return np.asarray(out)
