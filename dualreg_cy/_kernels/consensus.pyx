"""One-point consensus sets (the paper's section 4.1), and the matches that a pose fits."""

import numpy as np

from libc.math cimport NAN
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

from .rigid cimport Misfit, Moments, distance_sq, fit_motion, moments_of, move, narrow_pose
from .simd cimport GROUP, Agreement, Loops, active_loops, padded
from .together cimport run_tasks

from .simd import aligned_floats

cdef enum:
    # Pairwise consensus is quadratic, so a larger set is sampled evenly. This many fix a pose as well as all would.
    MAX_MEMBERS = 1024
    WORDS = MAX_MEMBERS // 64
    SEEDS_PER_SLAB = 256  # whose members are held unpacked
    MIN_TO_MIRROR = 4  # three points are always coplanar
    MAX_MISSES_AHEAD = 8  # a pose that starts this badly on a set will not fit most of it

# On a nearly planar set the determinant's sign is noise: a reflection must cut the squared residual by more
# than a sliver of τ² to count.
cdef double MIRROR_MIN_GAIN = 0.003


cdef struct Scratch:
    float table[6][MAX_MEMBERS]
    uint64_t rows[MAX_MEMBERS * WORDS]
    int32_t alive[MAX_MEMBERS]
    int32_t leaving[MAX_MEMBERS]
    int32_t degree[MAX_MEMBERS]
    int32_t tally[MAX_MEMBERS + GROUP]


cdef struct Gathering:
    const float* table
    Py_ssize_t stride
    const Agreement* test
    double mirror_ratio
    int most
    Scratch* scratch  # for each seat, as are `ids`
    int32_t* ids
    int32_t* members  # for each seed of the slab
    Py_ssize_t first  # of the slab, among the seeds and their results below
    const int32_t* seeds
    int64_t* counts
    double* sizes
    uint8_t* mirrored
    double* poses


def match_table(source, target, source_normals, target_normals):
    """Lays out matches as the kernels read them, a column each.

    source, target: IN float (N, 3), the matched points.
    source_normals, target_normals: IN float (N, 3), their normals.
    Returns float32 (12, P): three rows for each argument, in order, padded with NaN to P >= N columns.
    """
    cdef Py_ssize_t n = len(source)
    table = aligned_floats(12, padded(n))
    for row, vectors in enumerate((source, target, source_normals, target_normals)):
        table[3 * row:3 * row + 3, :n] = vectors.T
    table[:, n:] = np.nan
    return table


cdef int _peel(const Loops* loops, Scratch* scratch, int n) noexcept nogil:
    """Drops the members with the fewest agreements until all agree. Survivors are in scratch.alive."""
    cdef uint64_t alive[WORDS]
    cdef int words = (n + 63) // 64, i, kept, fewest, conflicts, drop, cut, member
    cdef bint leaves, ties
    for i in range(n):
        scratch.alive[i] = i
    memset(alive, 0xFF, 8 * (n // 64))
    if n % 64:
        alive[n // 64] = (1ULL << n % 64) - 1
    while True:
        loops.degrees(scratch.rows, alive, words, scratch.alive, n, scratch.degree)
        memset(scratch.tally, 0, (n + 1) * sizeof(int32_t))
        fewest, conflicts = n, 0
        for i in range(n):
            scratch.tally[scratch.degree[i]] += 1
            fewest, conflicts = min(fewest, scratch.degree[i]), conflicts + n - scratch.degree[i]
        if fewest == n:
            return n
        # Many at once while far from agreement, one at a time near it.
        drop, cut, kept = max(1, conflicts // (2 * n)), fewest, 0
        while drop > scratch.tally[cut]:
            drop, cut = drop - scratch.tally[cut], cut + 1
        for i in range(n):
            member, ties = scratch.alive[i], (scratch.degree[i] == cut) & (drop > 0)
            leaves = (scratch.degree[i] < cut) | ties
            drop -= ties
            scratch.alive[kept] = scratch.leaving[i - kept] = member
            kept += not leaves
        for i in range(n - kept):
            alive[scratch.leaving[i] >> 6] ^= 1ULL << (scratch.leaving[i] & 63)
        n = kept


cdef int _consensus_set(const Loops* loops, const float* table, Py_ssize_t stride, int seed, const Agreement* test,
                        int most, Scratch* scratch, int32_t* ids, int32_t* members, double* full_size) noexcept nogil:
    cdef int found = loops.agreeing(table, stride, seed, test, ids), n = min(found, most), i, k
    if found > n:
        for i in range(n):
            ids[i] = ids[<int64_t>i * found // n]
    for k in range(6):
        for i in range(n):
            scratch.table[k][i] = table[k * stride + ids[i]]
        for i in range(n, padded(n)):
            scratch.table[k][i] = NAN
    loops.length_bits(scratch.table[0], MAX_MEMBERS, n, test.length_sq, scratch.rows)
    cdef int kept = _peel(loops, scratch, n)
    for i in range(kept):
        members[i] = ids[scratch.alive[i]]
    full_size[0] = <double>kept * found / max(n, 1)
    return kept


cdef bint _fit_set(const float* table, Py_ssize_t stride, const int32_t* members, int n, float length_sq,
                   double mirror_ratio, double* pose) noexcept nogil:
    """Fits the set, by a reflection if that is clearly better, and says whether it was."""
    cdef Moments sums = moments_of(table, stride, members, n)
    cdef Misfit misfit = fit_motion(&sums, False, pose)
    if n < MIN_TO_MIRROR or misfit.reflection > mirror_ratio * misfit.rotation - MIRROR_MIN_GAIN * length_sq:
        return False
    fit_motion(&sums, True, pose)
    return True


cdef int _set_task(const void* given, ptrdiff_t place, int seat) noexcept nogil:
    cdef const Gathering* job = <const Gathering*>given
    cdef Py_ssize_t i = job.first + place
    cdef int32_t* members = job.members + place * job.most
    job.counts[i] = _consensus_set(active_loops(), job.table, job.stride, job.seeds[i], job.test, job.most,
                                   job.scratch + seat, job.ids + seat * (job.stride + GROUP), members, job.sizes + i)
    if job.counts[i] >= 3:
        job.mirrored[i] = _fit_set(job.table, job.stride, members, job.counts[i], job.test.length_sq, job.mirror_ratio,
                                   job.poses + 16 * i)
    return 0


def consensus_sets(const float[:, ::1] table, const int32_t[::1] seeds, int threads, *, double length, double tangent,
                   double tangent_slope=0, double angle_cos=-2, bint oriented=False, bint level=False,
                   int max_members=MAX_MEMBERS, double mirror_ratio=1):
    """Finds each seed match's consensus set: matches that agree with it, and in length with each other.

    table: IN float32 (12, P), from match_table.
    seeds: IN int32 (S,), columns of the table.
    threads: IN int.
    length: IN float, how far the distance between two matches may differ between the clouds.
    tangent: IN float, the same for the distance from a tangent plane. tangent_slope: IN float, its growth with length.
    angle_cos: IN float, the least cosine of the difference in the normals' angles; -2 accepts any.
    oriented: IN bool, the normals' signs count. level: IN bool, both clouds have z upward.
    max_members: IN int, a larger set is sampled down to this, which is at most 1024.
    mirror_ratio: IN float, a reflection's squared residual must be below this times the rotation's.
    Returns offsets, int64 (S + 1,), and members, int32 (M,): set i is members[offsets[i]:offsets[i + 1]]. Then sizes
    scaled up to undo the sampling, float64 (S,); mirrored flags, bool (S,); and fitted poses, float64 (S, 4, 4).
    A set of fewer than three gets the identity.
    """
    cdef Agreement test = Agreement(length * length, tangent * tangent, tangent_slope * tangent_slope, angle_cos,
                                    oriented, level)
    cdef Py_ssize_t n = seeds.shape[0], stride = table.shape[1], first, stop, i
    cdef int most = max(1, min(max_members, <int>MAX_MEMBERS))
    cdef float[:, ::1] scratch = aligned_floats(threads, sizeof(Scratch) // 4)
    cdef int32_t[:, ::1] ids = np.empty((threads, stride + GROUP), np.int32)
    cdef int32_t[:, ::1] slab = np.empty((SEEDS_PER_SLAB, most), np.int32)
    cdef int64_t[::1] offsets = np.zeros(n + 1, np.int64)
    cdef double[::1] sizes = np.empty(n)
    cdef uint8_t[::1] mirrored = np.zeros(n, np.uint8)
    cdef double[:, :, ::1] poses = np.tile(np.eye(4), (n, 1, 1))
    cdef int32_t[::1] packed
    cdef Gathering job = Gathering(&table[0, 0], stride, &test, mirror_ratio, most, <Scratch*>&scratch[0, 0],
                                   &ids[0, 0], &slab[0, 0], 0, &seeds[0], &offsets[1], &sizes[0], &mirrored[0],
                                   &poses[0, 0, 0])
    members = [np.empty(0, np.int32)]
    for first in range(0, n, SEEDS_PER_SLAB):
        job.first, stop = first, min(n, first + SEEDS_PER_SLAB)
        run_tasks(_set_task, &job, stop - first, threads)
        for i in range(first, stop):
            offsets[i + 1] += offsets[i]
        packed = np.empty(offsets[stop] - offsets[first], np.int32)
        for i in range(first, stop):
            memcpy(&packed[offsets[i] - offsets[first]], &slab[i - first, 0], 4 * (offsets[i + 1] - offsets[i]))
        members.append(packed)
    return (np.asarray(offsets), np.concatenate(members), np.asarray(sizes), np.asarray(mirrored).view(bool),
            np.asarray(poses))


cdef int _fitting(const Loops* loops, const float[:, ::1] table, const double* pose, double threshold,
                  int32_t* ids) noexcept nogil:
    cdef float narrow[12]
    narrow_pose(pose, narrow)
    return loops.fitting(&table[0, 0], table.shape[1], narrow, threshold * threshold, ids)


def fitting_matches(const float[:, ::1] table, const double[:, ::1] pose, double threshold):
    """Finds the matches that a pose fits.

    table: IN float32 (12, P), from match_table.
    pose: IN float64 (4, 4), from source to target.
    threshold: IN float, a fitting match's residual is below this.
    Returns their columns, int32 (K,).
    """
    cdef int32_t[::1] ids = np.empty(table.shape[1] + GROUP, np.int32)
    return np.asarray(ids)[:_fitting(active_loops(), table, &pose[0, 0], threshold, &ids[0])]


cdef bint _explains(const float[:, ::1] table, const int32_t* members, int n, const float* pose,
                    float limit_sq) noexcept nogil:
    """Tells whether a pose fits most of a set."""
    cdef float source[3]
    cdef float target[3]
    cdef float moved[3]
    cdef int i, k, hits = 0
    for i in range(n):
        for k in range(3):
            source[k], target[k] = table[k, members[i]], table[3 + k, members[i]]
        move(pose, source, moved)
        hits += distance_sq(moved, target) < limit_sq
        if hits + MAX_MISSES_AHEAD < i - hits:
            return False
    return 2 * hits > n


def distinct_sets(const float[:, ::1] table, const int64_t[::1] offsets, const int32_t[::1] members,
                  const double[:, :, ::1] poses, const int64_t[::1] ranking, double threshold, int most):
    """Picks the first sets of a ranking that the pose of no earlier chosen set explains.

    table: IN float32 (12, P), from match_table.
    offsets: IN int64 (S + 1,). members: IN int32 (M,). poses: IN float64 (S, 4, 4). All from consensus_sets.
    ranking: IN int64 (R,), the sets' numbers, best first.
    threshold: IN float, a pose explains a set if most residuals are below this. most: IN int, sets to choose.
    Returns the chosen sets' numbers, int64 (K,), with K <= most.
    """
    cdef int64_t[::1] chosen = np.empty(most, np.int64)
    cdef float[:, ::1] chosen_poses = np.empty((most, 12), np.float32)
    cdef Py_ssize_t rank, i
    cdef int n = 0, earlier
    with nogil:
        for rank in range(ranking.shape[0]):
            if n == most:
                break
            i = ranking[rank]
            for earlier in range(n):
                if _explains(table, &members[offsets[i]], offsets[i + 1] - offsets[i], &chosen_poses[earlier, 0],
                             threshold * threshold):
                    break
            else:
                chosen[n] = i
                narrow_pose(&poses[i, 0, 0], &chosen_poses[n, 0])
                n += 1
    return np.asarray(chosen)[:n]


def count_fitting(const float[:, ::1] table, const double[:, :, ::1] poses, double threshold):
    """Counts how many matches each pose fits.

    table: IN float32 (12, P), from match_table.
    poses: IN float64 (K, 4, 4), from source to target.
    threshold: IN float, a fitting match's residual is below this.
    Returns int64 (K,).
    """
    cdef int32_t[::1] ids = np.empty(table.shape[1] + GROUP, np.int32)
    cdef int64_t[::1] counts = np.empty(poses.shape[0], np.int64)
    cdef Py_ssize_t i
    with nogil:
        for i in range(poses.shape[0]):
            counts[i] = _fitting(active_loops(), table, &poses[i, 0, 0], threshold, &ids[0])
    return np.asarray(counts)
