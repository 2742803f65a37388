"""Three-point RANSAC with BANSAC's sampling (the paper's section 4.3; Piedade and Miraldo, 2023)."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport ceil, log1p
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy

from .rigid cimport Moments, fit_motion, moments_of, narrow_pose
from .simd cimport GROUP, Loops, active_loops, padded

from .simd import aligned_floats

cdef enum:
    DRAWS_PER_SLAB = 256  # between looks at Ctrl-C
    WEIGHT_STEPS = 100  # a match is drawn with weight ⌈100 p⌉

cdef double MAX_TRUST = 0.999  # at 1 a single misclassification would be final


cdef inline uint64_t _random_below(uint64_t* state, uint64_t n) noexcept nogil:
    """Draws a whole number below n with SplitMix64."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ z >> 27) * 0x94D049BB133111EBULL
    return ((z ^ z >> 31) >> 32) * n >> 32


cdef void _draw_three(uint64_t* state, const float* probability, int n, bint weighted, int32_t* sample) noexcept nogil:
    cdef int drawn = 0, match
    while drawn < 3:
        match = _random_below(state, n)
        if (drawn > 0 and match == sample[0]) or (drawn > 1 and match == sample[1]):
            continue
        if not weighted or _random_below(state, WEIGHT_STEPS) < WEIGHT_STEPS * probability[match]:
            sample[drawn] = match
            drawn += 1


cdef inline double _trust(double inlier_ratio) noexcept nogil:
    return min(MAX_TRUST, 0.5 + 0.62 * inlier_ratio if inlier_ratio < 0.7143 else 0.8 + 0.2 * inlier_ratio)


def three_point_ransac(const float[:, ::1] table, const int32_t[::1] members, double threshold, uint64_t seed, *,
                       double confidence, int min_draws, int max_draws, bint weighted):
    """Finds the best pose among draws of three matches. Each draw depends on the last, so this runs on one thread.

    table: IN float32 (12, P), from match_table.
    members: IN int32 (M,), the matches to draw from; at least three.
    threshold: IN float, an inlier's residual is below this. seed: IN int, of the draws.
    confidence: IN float, the wanted chance of a draw of three inliers. min_draws, max_draws: IN int.
    weighted: IN bool, draw by probability instead of evenly.
    Returns the pose, float64 (4, 4); its inliers' places in `members`, int32 (K,); and each member's probability of
    being an inlier, float32 (M,).
    """
    cdef int n = members.shape[0], stride = padded(n), draws = 0, best = 0, count, i, k, stop
    if n < 3:
        raise ValueError("a three-point fit needs three matches")
    cdef float[:, ::1] own = aligned_floats(7, stride)
    np.asarray(own)[:] = np.nan
    cdef float* probability = &own[6, 0]
    for i in range(n):
        probability[i] = 0.5
        for k in range(6):
            own[k, i] = table[k, members[i]]
    cdef const Loops* loops = active_loops()
    cdef int32_t[::1] ids = np.empty(stride + GROUP, np.int32), best_ids = np.empty(n, np.int32)
    cdef double[:, ::1] best_pose = np.eye(4)
    cdef double pose[12]
    cdef float narrow[12]
    cdef int32_t sample[3]
    cdef Moments sums
    cdef double needed = max_draws, ratio
    while draws < needed:
        stop = draws + DRAWS_PER_SLAB
        with nogil:
            while draws < min(needed, stop):
                draws += 1
                _draw_three(&seed, probability, n, weighted, sample)
                sums = moments_of(&own[0, 0], stride, sample, 3)
                fit_motion(&sums, False, pose)
                narrow_pose(pose, narrow)
                count = loops.fitting(&own[0, 0], stride, narrow, threshold * threshold, &ids[0])
                ratio = <double>count / n
                loops.bansac_update(&own[0, 0], stride, narrow, threshold * threshold, _trust(ratio), probability)
                if count > best:
                    best = count
                    memcpy(&best_pose[0, 0], pose, sizeof(pose))
                    memcpy(&best_ids[0], &ids[0], 4 * count)
                    needed = ceil(log1p(-confidence) / log1p(-ratio * ratio * ratio)) if count < n else 0
                    needed = min(<double>max_draws, max(<double>min_draws, needed))
        PyErr_CheckSignals()
    return np.asarray(best_pose), np.asarray(best_ids)[:best], np.asarray(own)[6, :n]
