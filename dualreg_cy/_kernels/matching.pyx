"""Nearest descriptors by a blocked matrix product with a running maximum."""

import numpy as np

from libc.math cimport INFINITY
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from .simd cimport FPFH_PADDED, QUERY_BLOCK, TARGET_BLOCK, active_loops, groups_of
from .together cimport run_tasks

from .simd import aligned_floats

cdef enum:
    QUERIES_PER_TASK = 64
    ROWS_PER_TASK = 256
    PANEL = 33  # the columns that one sum_rows covers
    TILE_FLOATS = 6144  # of targets: stays in the first-level cache while a task's queries pass over it
    PRODUCTS_PER_SLAB = 1000000000  # between looks at Ctrl-C


cdef struct Matching:
    const float* targets
    Py_ssize_t n_targets
    int dims
    float* blocks  # the targets, packed
    int n_blocks
    const float* queries
    Py_ssize_t first  # of the queries in this slab
    Py_ssize_t stop
    float* score
    int32_t* ids


cdef struct Projection:
    const float* rows
    Py_ssize_t count
    int dims
    const float* panels  # of the basis
    const int32_t* every  # of the dims
    int components
    float* out


cdef int _pack_task(const void* given, ptrdiff_t block, int seat) noexcept nogil:
    cdef const Matching* job = <const Matching*>given
    cdef float* out = job.blocks + block * (job.dims + 1) * TARGET_BLOCK
    cdef int lane, d
    cdef float value, squared
    for lane in range(TARGET_BLOCK):
        squared = 0 if block * TARGET_BLOCK + lane < job.n_targets else INFINITY
        for d in range(job.dims):
            value = job.targets[min(job.n_targets - 1, block * TARGET_BLOCK + lane) * job.dims + d]
            out[(d + 1) * TARGET_BLOCK + lane] = value
            squared += value * value
        out[lane] = -squared / 2
    return 0


cdef int _match_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef const Matching* job = <const Matching*>given
    cdef Py_ssize_t start = job.first + task * QUERIES_PER_TASK
    cdef int dims = job.dims, n = min(job.stop - start, <Py_ssize_t>QUERIES_PER_TASK), tile, group, q, d
    cdef int per_tile = max(1, TILE_FLOATS // (TARGET_BLOCK * (dims + 1)))
    cdef const float* queries = job.queries + start * dims
    cdef float* score = job.score + start
    for tile in range(groups_of(job.n_blocks, per_tile)):
        for group in range(n // QUERY_BLOCK):
            q = group * QUERY_BLOCK
            active_loops().best_targets(queries + q * dims, job.blocks, tile * per_tile,
                                        min(job.n_blocks, (tile + 1) * per_tile), dims, score + q, job.ids + start + q)
    for q in range(n):
        score[q] *= -2
        for d in range(dims):
            score[q] += queries[q * dims + d] * queries[q * dims + d]
    return 0


def nearest_descriptors(const float[:, ::1] queries, const float[:, ::1] targets, int threads):
    """Finds each query's nearest target.

    queries: IN float32 (Q, D), descriptors.
    targets: IN float32 (N, D), descriptors; at least one.
    threads: IN int.
    Returns the targets' rows, int32 (Q,), and the squared distances, float32 (Q,).
    """
    cdef int dims = targets.shape[1], n_blocks = groups_of(targets.shape[0], TARGET_BLOCK)
    cdef Py_ssize_t wanted = queries.shape[0], n = groups_of(wanted, QUERY_BLOCK) * QUERY_BLOCK, first
    if dims == 0 or n_blocks == 0 or queries.shape[1] != dims:
        raise ValueError("descriptors must have the same length, and there must be a target")
    if n != wanted:
        queries = np.concatenate([queries, np.zeros((n - wanted, dims), np.float32)])
    cdef float[:, ::1] blocks = aligned_floats(n_blocks, (dims + 1) * TARGET_BLOCK)
    cdef float[::1] score = np.full(n, -np.inf, np.float32)
    cdef int32_t[::1] ids = np.zeros(n, np.int32)
    cdef Py_ssize_t slab = threads * QUERIES_PER_TASK * groups_of(
        PRODUCTS_PER_SLAB, QUERIES_PER_TASK * dims * targets.shape[0]
    )
    cdef Matching job = Matching(&targets[0, 0], targets.shape[0], dims, &blocks[0, 0], n_blocks, &queries[0, 0], 0, 0,
                                 &score[0], &ids[0])
    run_tasks(_pack_task, &job, n_blocks, threads)
    for first in range(0, n, slab):
        job.first, job.stop = first, min(n, first + slab)
        run_tasks(_match_task, &job, groups_of(job.stop - first, QUERIES_PER_TASK), threads)
    return np.asarray(ids)[:wanted], np.maximum(score, 0)[:wanted]


cdef int _project_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef const Projection* job = <const Projection*>given
    cdef float sums[FPFH_PADDED]
    cdef Py_ssize_t panel, i
    for panel in range(groups_of(job.components, PANEL)):  # outermost, so that it stays in the cache
        for i in range(task * ROWS_PER_TASK, min(job.count, (task + 1) * ROWS_PER_TASK)):
            active_loops().sum_rows(job.panels + panel * job.dims * FPFH_PADDED, job.every, job.rows + i * job.dims,
                                    job.dims, sums)
            memcpy(job.out + i * job.components + panel * PANEL, sums,
                   4 * min(<Py_ssize_t>PANEL, job.components - panel * PANEL))
    return 0


def project(const float[:, ::1] rows, basis, int threads):
    """Computes rows @ basis. BLAS would start threads of its own, and its sums depend on how many.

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
    cdef Projection job = Projection(&rows[0, 0], rows.shape[0], dims, &panels[0, 0], &every[0], components, &out[0, 0])
    run_tasks(_project_task, &job, groups_of(rows.shape[0], ROWS_PER_TASK), threads)
    return np.asarray(out)
