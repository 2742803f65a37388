"""Robust symmetric point-to-plane alignment, for many poses at once.

A pose is corrected by a small turn about the target's origin and a shift: six numbers, the turn first.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport fabsf, sqrt, sqrtf
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from .index cimport QUERIES_PER_BATCH, PointIndex, Tree, nearest_in_reach
from .rigid cimport dot, move, narrow_pose, set_rotation, turn
from .simd cimport TERMS, groups_of

cdef enum:
    POINTS_PER_BLOCK = QUERIES_PER_BATCH  # sums are made block by block, so that threads cannot reorder them
    SUMS = 86  # doubles in Sums

# Levenberg damping, as a share of the trace: keeps a pose still along directions that the surfaces leave free.
cdef double DAMPING = 1e-4


cdef struct Sums:
    double system[6][7]  # JᵀWJ and JᵀWr
    double discord[6][6]  # the part of JᵀWJ that noise in the normals makes, judged from how the two clouds' differ
    double near  # points with a partner within reach
    double weight  # the same, weighted by how well they lie on its surface
    double squares
    double centre[3]
    double radius_sq
    double facing_away


cdef struct Job:
    const Tree* tree
    const float* target_normals
    const float* points
    const float* normals
    float reach
    float scale
    float min_cos
    bint oriented
    bint measuring


cdef struct Rows:
    float plain[POINTS_PER_BLOCK][TERMS]
    float weighted[POINTS_PER_BLOCK][TERMS]


cdef inline void _set_row(Rows* rows, int number, const float* point, const float* normal, float residual,
                          float weight) noexcept nogil:
    """A row of the Jacobian, and its residual."""
    cdef float row[TERMS]
    cdef int k
    row[:] = [point[1] * normal[2] - point[2] * normal[1], point[2] * normal[0] - point[0] * normal[2],
              point[0] * normal[1] - point[1] * normal[0], normal[0], normal[1], normal[2], residual, 0]
    for k in range(TERMS):
        rows.plain[number][k], rows.weighted[number][k] = row[k], weight * row[k]


cdef void _sum_block(const Job* job, const double* wide_pose, int32_t* partners, int start, int stop,
                     Sums* sums) noexcept nogil:
    """In passes that each list the points for the next. A test that branched would often be mispredicted."""
    cdef float pose[12]
    cdef float moved[POINTS_PER_BLOCK][3]
    cdef float normals[POINTS_PER_BLOCK][3]
    cdef float cosines[POINTS_PER_BLOCK]
    cdef int listed[POINTS_PER_BLOCK]
    cdef float shared[3]
    cdef float differing[3]
    cdef float totals[TERMS][TERMS]
    cdef Rows system, discord
    cdef Sums own
    cdef const float* partner
    cdef const float* partner_normal
    cdef float residual, weight, per_length, sign
    cdef int i, j, k, paired = 0, alike = 0, near = 0, facing_away = 0
    narrow_pose(wide_pose, pose)
    partners += start
    memset(moved, 0, sizeof(moved))
    for i in range(stop - start):
        move(pose, job.points + 3 * <Py_ssize_t>(start + i), moved[i])
    nearest_in_reach(job.tree, moved[0], stop - start, job.reach * job.reach, partners)
    for i in range(stop - start):
        listed[paired] = i
        paired += partners[i] >= 0
    for j in range(paired):
        i = listed[j]
        partner_normal = job.target_normals + 3 * <Py_ssize_t>partners[i]
        turn(pose, job.normals + 3 * <Py_ssize_t>(start + i), normals[i])
        cosines[i] = dot(normals[i], partner_normal)
        near += dot(partner_normal, partner_normal) > 0
        facing_away += cosines[i] < -job.min_cos
        listed[alike] = i
        alike += not (cosines[i] if job.oriented else fabsf(cosines[i])) < job.min_cos
    memset(&own, 0, sizeof(own))
    for j in range(alike):
        i = listed[j]
        partner = job.tree.points + 3 * <Py_ssize_t>partners[i]
        partner_normal = job.target_normals + 3 * <Py_ssize_t>partners[i]
        per_length, residual, sign = 1 / sqrtf(2 + 2 * fabsf(cosines[i])), 0, 2 * (cosines[i] > 0) - 1
        for k in range(3):
            shared[k] = (partner_normal[k] + sign * normals[i][k]) * per_length
            residual += shared[k] * (moved[i][k] - partner[k])
        weight = 1 / (1 + residual * residual / (job.scale * job.scale))
        weight *= weight  # Geman and McClure's
        _set_row(&system, j, moved[i], shared, residual, weight)
        if job.measuring:
            for k in range(3):
                differing[k] = (partner_normal[k] - sign * normals[i][k]) * per_length
            _set_row(&discord, j, moved[i], differing, 0, weight)
        own.weight += weight
        own.squares += weight * residual * residual
        own.radius_sq += weight * dot(moved[i], moved[i])
        for k in range(3):
            own.centre[k] += weight * moved[i][k]
    own.near, own.facing_away = near, facing_away
    job.tree.loops.outer_sums(system.weighted[0], system.plain[0], alike, totals[0])
    for j in range(6):
        for k in range(7):
            own.system[j][k] = totals[j][k]
    if job.measuring:
        job.tree.loops.outer_sums(discord.weighted[0], discord.plain[0], alike, totals[0])
        for j in range(6):
            for k in range(6):
                own.discord[j][k] = totals[j][k]
    sums[0] = own


cdef double _correct(Sums* sums, bint level, double* pose) noexcept nogil:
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
    cdef int _threads

    def __init__(self, const float[:, ::1] points, const float[:, ::1] normals, PointIndex target not None,
                 const float[:, ::1] target_normals, poses, int threads, *, double min_cos, bint oriented=False):
        """Keeps the points and normals without copying them, and a copy of the poses.

        points, normals: IN float32 (N, 3), of the source; at least one.
        target: IN PointIndex, of M points.
        target_normals: IN float32 (M, 3).
        poses: IN float (K, 4, 4) or (4, 4), from source to target, to start from.
        threads: IN int.
        min_cos: IN float, partners' normals must agree to this. oriented: IN bool, and in sign as well.
        """
        cdef int n = points.shape[0]
        if n == 0 or normals.shape[0] != n or target_normals.shape[0] != target.tree.n_points:
            raise ValueError("alignment needs points, and a normal for each")
        self._kept_alive, self._threads = (points, normals, target, target_normals), threads
        self.job = Job(target.ready(), &target_normals[0, 0], &points[0, 0], &normals[0, 0], 0, 0, min_cos, oriented,
                       False)
        self._poses = np.array(poses, np.float64, order="C").reshape(-1, 4, 4)
        self._partners = np.full((self._poses.shape[0], n), -1, np.int32)
        self._sums = np.empty((self._poses.shape[0], groups_of(n, POINTS_PER_BLOCK), SUMS))

    @property
    def poses(self):
        """Returns a copy of the current poses, float64 (K, 4, 4)."""
        return np.array(self._poses)

    @property
    def partners(self):
        """Returns int32 (K, N): for each pose and point, the target point last found within reach, or -1."""
        return np.array(self._partners)

    cdef void _sum(self, const uint8_t* moving) noexcept nogil:
        """Leaves each moving pose's total in its first block."""
        cdef int n = self._partners.shape[1], n_blocks = self._sums.shape[1], task, pose, block, k
        for task in prange(self._poses.shape[0] * n_blocks, num_threads=self._threads, schedule="dynamic"):
            pose, block = task // n_blocks, task % n_blocks
            if moving[pose]:
                _sum_block(&self.job, &self._poses[pose, 0, 0], &self._partners[pose, 0], block * POINTS_PER_BLOCK,
                           min(n, (block + 1) * POINTS_PER_BLOCK), <Sums*>&self._sums[pose, block, 0])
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
        cdef uint8_t[::1] moving = np.ones(self._poses.shape[0], np.uint8)
        cdef int _round, pose, n_moving = moving.shape[0]
        self.job.reach, self.job.scale, self.job.measuring = reach, scale, False
        for _round in range(max_rounds):
            if n_moving == 0:
                break
            with nogil:
                self._sum(&moving[0])
                for pose in range(moving.shape[0]):
                    if moving[pose]:
                        moving[pose] = _correct(<Sums*>&self._sums[pose, 0, 0], level,
                                                &self._poses[pose, 0, 0]) > tolerance
                        n_moving -= not moving[pose]
            PyErr_CheckSignals()

    def measure(self, *, double reach, double scale):
        """The sums of one round, without moving the poses.

        self: IN/OUT, its partners change.
        reach, scale: IN float, as for refine.
        Returns SUMS_DTYPE (K,), a record for each pose.
        """
        cdef uint8_t[::1] every = np.ones(self._poses.shape[0] + 1, np.uint8)
        self.job.reach, self.job.scale, self.job.measuring = reach, scale, True
        with nogil:
            self._sum(&every[0])
        return np.array(np.asarray(self._sums)[:, 0]).view(SUMS_DTYPE)[:, 0]


SUMS_DTYPE = np.dtype([
    ("system", "f8", (6, 7)), ("discord", "f8", (6, 6)), ("near", "f8"), ("weight", "f8"), ("squares", "f8"),
    ("centre", "f8", 3), ("radius_sq", "f8"), ("facing_away", "f8"),
])
