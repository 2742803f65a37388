"""Robust symmetric point-to-plane alignment, for many poses at once.

A pose is corrected by a small turn about the target's origin and a shift: six numbers, the turn first.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from .index cimport PointIndex
from .rigid cimport narrow_pose, set_rotation
from .simd cimport BATCH, GROUP, Oriented, Pairing, PlaneSums, Queries, Tree, groups_of, id_in, padded, point_in
from .together cimport run_brief_tasks

cdef enum:
    SUMS = 86  # doubles in PlaneSums

# Levenberg damping, as a share of the trace: keeps a pose still along directions that the surfaces leave free.
# These sums are made in float32, so it cannot be as small as that of core/robust.py.
cdef double ICP_DAMPING = 1e-4


cdef struct Job:
    const Tree* tree
    const float* target_normals
    const Oriented* blocks  # of the source. Sums are made block by block, so that threads cannot reorder them
    int count
    float reach
    Pairing pairing
    const int32_t* moving  # the numbers of the poses that have not settled
    const double* poses
    int32_t* partners  # for each pose and point
    PlaneSums* sums  # for each pose and block


cdef int _block_task(const void* given, ptrdiff_t task, int seat) noexcept nogil:
    cdef const Job* job = <const Job*>given
    cdef Py_ssize_t n_blocks = groups_of(job.count, BATCH), number = job.moving[task // n_blocks]
    cdef int block = task % n_blocks, n = min(job.count - block * BATCH, <int>BATCH)
    cdef int32_t* slots = job.partners + number * padded(job.count) + block * BATCH
    cdef const Tree* tree = job.tree
    cdef const Oriented* source = job.blocks + block
    cdef float pose[12]
    cdef float no_normal[3]
    cdef const float* normals[2]
    cdef Queries moved
    cdef Oriented partners
    cdef int i, k, slot
    narrow_pose(job.poses + 16 * number, pose)
    for k in range(3):
        no_normal[k] = 0
        for i in range(BATCH):
            moved.at[k][i] = (pose[4 * k] * source.at[0][i] + pose[4 * k + 1] * source.at[1][i]
                              + pose[4 * k + 2] * source.at[2][i] + pose[4 * k + 3])
    for i in range(BATCH):
        moved.limit_sq[i] = job.reach * job.reach
    tree.loops.find_nearest(tree, &moved, n, slots)
    normals[0] = no_normal
    for i in range(padded(n)):
        slot = max(slots[i], 0)
        normals[1] = job.target_normals + 3 * <Py_ssize_t>id_in(tree, slot)
        for k in range(3):  # a test that branched would often be mispredicted
            partners.at[k][i], partners.normal[k][i] = point_in(tree, slot)[k * GROUP], normals[slots[i] >= 0][k]
    tree.loops.plane_sums(&moved, source, &partners, padded(n), pose, &job.pairing,
                          job.sums + number * n_blocks + block)
    return 0


cdef double _correct(PlaneSums* sums, bint level, double* pose) noexcept nogil:
    """Takes one Gauss-Newton step, and returns about how far it moved the overlap."""
    cdef double step[6]
    cdef double change[12]
    cdef double before[12]
    cdef double factor, lever = sqrt(sums.radius_sq / sums.weight) if sums.weight > 0 else 0
    cdef int i, j, k, first = 2 if level else 0
    if not lever > 0:
        return 0
    for i in range(6):
        step[i] = 0
        sums.system[i][i] += ICP_DAMPING * sums.weight * (lever * lever if i < 3 else 1)
    for i in range(first, 6):
        for j in range(i + 1, 6):
            factor = sums.system[j][i] / sums.system[i][i]
            for k in range(i, 7):
                sums.system[j][k] -= factor * sums.system[i][k]
    for i in range(5, first - 1, -1):
        factor = -sums.system[i][6]
        for k in range(i + 1, 6):
            factor -= sums.system[i][k] * step[k]
        step[i] = factor / sums.system[i][i]
    set_rotation(2, step[0], step[1], step[2], change)
    memcpy(before, pose, sizeof(before))
    factor = 0
    for i in range(3):
        for k in range(4):
            pose[4 * i + k] = (change[4 * i] * before[k] + change[4 * i + 1] * before[4 + k]
                               + change[4 * i + 2] * before[8 + k])
        pose[4 * i + 3] += step[3 + i]
        factor += step[i] * step[i] * lever * lever + step[3 + i] * step[3 + i]
    return sqrt(factor)


cdef class Alignment:
    """Poses of one oriented point set on another. It remembers each point's partner, to start the next search."""

    cdef Job job
    cdef object _kept_alive
    cdef double[:, :, ::1] _poses, _sums
    cdef int32_t[:, ::1] _partners
    cdef int32_t[::1] _moving
    cdef int _threads

    def __init__(self, const float[:, ::1] points, const float[:, ::1] normals, PointIndex target not None,
                 const float[:, ::1] target_normals, poses, int threads, *, double min_cos, bint oriented=False):
        """Keeps the target and its normals without copying them.

        points, normals: IN float32 (N, 3), of the source; at least one.
        target: IN PointIndex, of M points.
        target_normals: IN float32 (M, 3).
        poses: IN float (K, 4, 4) or (4, 4), from source to target, to start from.
        threads: IN int.
        min_cos: IN float, partners' normals must agree to this. oriented: IN bool, and in sign as well.
        """
        cdef int n = points.shape[0], n_blocks = groups_of(n, BATCH), i, k
        if n == 0 or normals.shape[0] != n or target_normals.shape[0] != target.tree.n_points:
            raise ValueError("alignment needs points, and a normal for each")
        cdef float[:, :, ::1] blocks = np.zeros((n_blocks, 6, BATCH), np.float32)
        for i in range(n):
            for k in range(3):
                blocks[i // BATCH, k, i % BATCH], blocks[i // BATCH, 3 + k, i % BATCH] = points[i, k], normals[i, k]
        self._kept_alive, self._threads = (blocks, target, target_normals), threads
        self._poses = np.array(poses, np.float64, order="C").reshape(-1, 4, 4)
        self._partners = np.full((self._poses.shape[0], padded(n)), -1, np.int32)
        self._moving = np.empty(self._poses.shape[0], np.int32)
        self._sums = np.empty((self._poses.shape[0], n_blocks, SUMS))
        self.job = Job(target.ready(), &target_normals[0, 0], <Oriented*>&blocks[0, 0, 0], n, 0,
                       Pairing(0, min_cos, oriented, False), &self._moving[0], &self._poses[0, 0, 0],
                       &self._partners[0, 0], self._total(0))

    @property
    def poses(self):
        """Returns a copy of the current poses, float64 (K, 4, 4)."""
        return np.array(self._poses)

    cdef PlaneSums* _total(self, int pose) noexcept nogil:
        return <PlaneSums*>&self._sums[pose, 0, 0]

    cdef int _move_all(self) noexcept nogil:
        cdef int pose
        for pose in range(self._moving.shape[0]):
            self._moving[pose] = pose
        return self._moving.shape[0]

    cdef void _sum(self, int n_moving) noexcept nogil:
        """Leaves each moving pose's total in its first block."""
        cdef int n_blocks = self._sums.shape[1], i, block, k
        cdef double* sums
        run_brief_tasks(_block_task, &self.job, n_moving * n_blocks, self._threads)
        for i in range(n_moving):
            sums = &self._sums[self._moving[i], 0, 0]
            for block in range(1, n_blocks):
                for k in range(SUMS):
                    sums[k] += sums[block * SUMS + k]

    def refine(self, *, double reach, double scale, int max_rounds, double tolerance, bint level):
        """Moves each pose until it settles.

        self: IN/OUT, its poses and partners change.
        reach: IN float, points are paired within this. scale: IN float, residuals beyond this are discounted.
        max_rounds: IN int. tolerance: IN float, a pose has settled once a step moves the overlap no further.
        level: IN bool, turn about z only.
        """
        self.job.reach = reach
        with nogil:
            self._refine(scale, max_rounds, tolerance, level)
        PyErr_CheckSignals()

    cdef void _refine(self, double scale, int max_rounds, double tolerance, bint level) noexcept nogil:
        cdef int _round, pose, i, left, n_moving = self._move_all()
        self.job.pairing.scale, self.job.pairing.measuring = scale, False
        for _round in range(max_rounds):
            self._sum(n_moving)
            left = 0
            for i in range(n_moving):
                pose = self._moving[left] = self._moving[i]
                left += _correct(self._total(pose), level, &self._poses[pose, 0, 0]) > tolerance
            n_moving = left
            if not left:
                break

    def settle(self, *, double reach, double scale, int max_rounds, double tolerance, bint level):
        """Does `refine`, with the same arguments, and then measures the first pose.

        Returns the weighted RMS of its residuals, a float; or `scale` if they weigh less than one point.
        """
        self.job.reach = reach
        with nogil:
            self._refine(scale, max_rounds, tolerance, level)
            self._measure()
        return sqrt(self._total(0).squares / self._total(0).weight) if self._total(0).weight >= 1 else scale

    cdef void _measure(self) noexcept nogil:
        self.job.pairing.measuring = True
        self._sum(self._move_all())

    def measure(self, *, double reach, double scale):
        """Returns the sums of one round, without moving the poses.

        self: IN/OUT, its partners change.
        reach, scale: IN float, as for refine.
        Returns SUMS_DTYPE (K,), a record for each pose.
        """
        self.job.reach, self.job.pairing.scale = reach, scale
        with nogil:
            self._measure()
        return np.array(np.asarray(self._sums)[:, 0]).view(SUMS_DTYPE)[:, 0]


SUMS_DTYPE = np.dtype([
    ("system", "f8", (6, 7)), ("discord", "f8", (6, 6)), ("near", "f8"), ("weight", "f8"), ("squares", "f8"),
    ("centre", "f8", 3), ("radius_sq", "f8"), ("facing_away", "f8"),
])
