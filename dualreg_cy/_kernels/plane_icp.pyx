"""Robust symmetric point-to-plane alignment, for many poses at once.

A pose is corrected by a small turn about the target's origin and a shift: six numbers, the turn first.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport fabsf, sqrt, sqrtf
from libc.stdint cimport int32_t, uint8_t
from libc.string cimport memcpy, memset

from .index cimport PointIndex, Tree, nearest_point
from .rigid cimport dot, move, narrow_pose, set_rotation, turn
from .simd cimport groups_of

cdef enum:
    POINTS_PER_BLOCK = 128  # sums are made block by block, so that threads cannot reorder them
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


cdef inline void _add_row(float[6][8] system, const float* point, float* row, float weight) noexcept nogil:
    """Completes a Jacobian row, whose entries 3 to 5 hold the normal, and adds its outer product."""
    cdef int j, k
    row[0] = point[1] * row[5] - point[2] * row[4]
    row[1] = point[2] * row[3] - point[0] * row[5]
    row[2] = point[0] * row[4] - point[1] * row[3]
    for j in range(6):
        for k in range(8):
            system[j][k] += weight * row[j] * row[k]


cdef void _sum_block(const Job* job, const double* wide_pose, int32_t* partners, int start, int stop,
                     Sums* sums) noexcept nogil:
    cdef float pose[12]
    cdef float moved[3]
    cdef float normal[3]
    cdef float row[8]
    cdef float system[6][8]
    cdef float discord[6][8]
    cdef const float* partner
    cdef const float* partner_normal
    cdef float gap_sq, cosine, residual, weight, per_length
    cdef Py_ssize_t i
    cdef int j, k
    cdef int32_t last = -1
    narrow_pose(wide_pose, pose)
    memset(sums, 0, sizeof(Sums))
    memset(system, 0, sizeof(system))
    memset(discord, 0, sizeof(discord))
    for i in range(start, stop):
        move(pose, job.points + 3 * i, moved)
        gap_sq = job.reach * job.reach
        last = partners[i] = nearest_point(job.tree, moved, partners[i] if partners[i] >= 0 else last, &gap_sq)
        if last < 0:
            continue
        partner, partner_normal = job.tree.points + 3 * <Py_ssize_t>last, job.target_normals + 3 * <Py_ssize_t>last
        turn(pose, job.normals + 3 * i, normal)
        cosine = dot(normal, partner_normal)
        sums.near += dot(partner_normal, partner_normal) > 0
        sums.facing_away += cosine < -job.min_cos
        if (cosine if job.oriented else fabsf(cosine)) < job.min_cos:
            continue
        per_length, residual = 1 / sqrtf(2 + 2 * fabsf(cosine)), 0
        for k in range(3):
            row[3 + k] = (partner_normal[k] + (normal[k] if cosine > 0 else -normal[k])) * per_length
            residual += row[3 + k] * (moved[k] - partner[k])
        row[6], row[7] = residual, 0
        weight = 1 / (1 + residual * residual / (job.scale * job.scale))
        weight *= weight  # Geman and McClure's
        _add_row(system, moved, row, weight)
        if job.measuring:
            for k in range(3):
                row[3 + k] = (partner_normal[k] - (normal[k] if cosine > 0 else -normal[k])) * per_length
            _add_row(discord, moved, row, weight)
        sums.weight += weight
        sums.squares += weight * residual * residual
        sums.radius_sq += weight * dot(moved, moved)
        for k in range(3):
            sums.centre[k] += weight * moved[k]
    for j in range(6):
        for k in range(7):
            sums.system[j][k] = system[j][k]
        for k in range(6):
            sums.discord[j][k] = discord[j][k]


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
