"""Robust symmetric point-to-plane alignment, for many poses at once.

A pose is corrected by a small turn about the target's origin and a shift: six numbers, the turn first.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy

from .index cimport PointIndex
from .rigid cimport narrow_pose, set_rotation
from .simd cimport BATCH, GROUP, Oriented, Pairing, PlaneSums, Queries, Tree, groups_of, id_in, padded, point_in

cdef enum:
    SUMS = 86  # doubles in PlaneSums

# Levenberg damping, as a share of the trace: keeps a pose still along directions that the surfaces leave free.
cdef double DAMPING = 1e-4


cdef struct Job:
    const Tree* tree
    const float* target_normals
    const Oriented* blocks  # of the source. Sums are made block by block, so that threads cannot reorder them
    float reach
    Pairing pairing


cdef void _sum_block(const Job* job, const double* wide_pose, int block, int n, int32_t* slots,
                     PlaneSums* sums) noexcept nogil:
    cdef const Tree* tree = job.tree
    cdef const Oriented* source = job.blocks + block
    cdef float pose[12]
    cdef float no_normal[3]
    cdef const float* normals[2]
    cdef Queries moved
    cdef Oriented partners
    cdef int i, k, slot
    narrow_pose(wide_pose, pose)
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
    tree.loops.plane_sums(&moved, source, &partners, padded(n), pose, &job.pairing, sums)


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
        sums.system[i][i] += DAMPING * sums.weight * (lever * lever if i < 3 else 1)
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
    cdef uint8_t[::1] _moving
    cdef int _threads, _count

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
        self._kept_alive, self._threads, self._count = (blocks, target, target_normals), threads, n
        self.job = Job(target.ready(), &target_normals[0, 0], <Oriented*>&blocks[0, 0, 0], 0,
                       Pairing(0, min_cos, oriented, False))
        self._poses = np.array(poses, np.float64, order="C").reshape(-1, 4, 4)
        self._partners = np.full((self._poses.shape[0], padded(n)), -1, np.int32)
        self._moving = np.empty(self._poses.shape[0], np.uint8)
        self._sums = np.empty((self._poses.shape[0], n_blocks, SUMS))

    @property
    def poses(self):
        """Returns a copy of the current poses, float64 (K, 4, 4)."""
        return np.array(self._poses)

    cdef PlaneSums* _total(self, int pose) noexcept nogil:
        return <PlaneSums*>&self._sums[pose, 0, 0]

    cdef void _sum(self) noexcept nogil:
        """Leaves each moving pose's total in its first block."""
        cdef int n_blocks = self._sums.shape[1], task, pose, block, k
        cdef const uint8_t* moving = &self._moving[0]
        for task in prange(self._poses.shape[0] * n_blocks, num_threads=self._threads, schedule="dynamic"):
            pose, block = task // n_blocks, task % n_blocks
            if moving[pose]:
                _sum_block(&self.job, &self._poses[pose, 0, 0], block, min(self._count - block * BATCH, <int>BATCH),
                           &self._partners[pose, block * BATCH], <PlaneSums*>&self._sums[pose, block, 0])
        for pose in range(self._poses.shape[0]):
            for block in range(1, n_blocks if moving[pose] else 0):
                for k in range(SUMS):
                    self._sums[pose, 0, k] += self._sums[pose, block, k]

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
        cdef int _round, pose, n_moving = self._moving.shape[0]
        self.job.pairing.scale, self.job.pairing.measuring = scale, False
        self._moving[:] = True
        for _round in range(max_rounds):
            if n_moving == 0:
                break
            self._sum()
            for pose in range(self._moving.shape[0]):
                if self._moving[pose] and not _correct(self._total(pose), level, &self._poses[pose, 0, 0]) > tolerance:
                    self._moving[pose] = False
                    n_moving -= 1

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
        self._moving[:] = True
        self._sum()

    def measure(self, *, double reach, double scale):
        """The sums of one round, without moving the poses.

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
