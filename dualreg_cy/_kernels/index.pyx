"""Exact neighbour search: points in k-d order under a tree of 16 boxes a node, so that a node is one vector test."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.float cimport FLT_MAX, FLT_MIN
from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint32_t, uint64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from .rigid cimport distance_sq as squared_distance
from .simd cimport GROUP, Entry, active_loops, groups_of, lowest_bit, partition

from .simd import aligned_floats

cdef enum:
    QUERIES_PER_TASK = 256
    QUERIES_PER_SLAB = 262144  # between looks at Ctrl-C
    MAX_SERIAL_POINTS = 512  # a smaller part of the tree is not worth a thread
    MAX_PARTS = 64


cdef int _split(Entry* entries, int n) noexcept nogil:
    """Splits along the longest side, near the middle, at a boundary of the 16-way tree."""
    cdef int unit = GROUP, step = 1 + n // 24, axis = 0, i, k, front, rank
    cdef float low[3]
    cdef float high[3]
    cdef float a, b, c, pivot
    while unit < groups_of(n, GROUP):
        unit *= GROUP
    cdef int middle = (groups_of(n, unit) // 2) * unit
    for k in range(3):
        low[k] = high[k] = entries[0].at[k]
    for i in range(groups_of(n, step)):
        for k in range(3):
            low[k] = min(low[k], entries[i * step].at[k])
            high[k] = max(high[k], entries[i * step].at[k])
    for k in range(1, 3):
        if high[k] - low[k] > high[axis] - low[axis]:
            axis = k
    rank = middle
    while 0 < rank < n:
        a, b, c = entries[n // 4].at[axis], entries[n // 2].at[axis], entries[n - 1 - n // 4].at[axis]
        pivot = max(min(a, b), min(max(a, b), c))
        front = partition(entries, n, axis, pivot, False)
        if front == 0:
            front = partition(entries, n, axis, pivot, True)
            if front >= rank or front == 0:
                break
        if front > rank:
            n = front
        else:
            entries, n, rank = entries + front, n - front, rank - front
    return middle


cdef inline void _set_box(Boxes* level, int box, int axis, const float* low, const float* high) noexcept nogil:
    cdef float least = INFINITY, greatest = -INFINITY
    cdef int i
    for i in range(GROUP):
        least = low[i] if low[i] < least else least
        greatest = high[i] if high[i] > greatest else greatest
    level[box // GROUP].low[axis][box % GROUP] = least
    level[box // GROUP].high[axis][box % GROUP] = greatest


cdef void _build(Tree* tree, Entry* entries, int start, int n) noexcept nogil:
    cdef int i
    if n > GROUP:
        i = _split(entries + start, n)
        _build(tree, entries, start, i)
        _build(tree, entries, start + i, n - i)
        return
    cdef Leaf* leaf = tree.leaves + start // GROUP
    for i in range(GROUP):
        leaf.x[i] = entries[start + i].at[0] if i < n else NAN
        leaf.y[i] = entries[start + i].at[1] if i < n else NAN
        leaf.z[i] = entries[start + i].at[2] if i < n else NAN
        leaf.id[i] = entries[start + i].id if i < n else -1
    _set_box(tree.boxes[0], start // GROUP, 0, leaf.x, leaf.x)
    _set_box(tree.boxes[0], start // GROUP, 1, leaf.y, leaf.y)
    _set_box(tree.boxes[0], start // GROUP, 2, leaf.z, leaf.z)


cdef int _build_in_parts(Tree* tree, Entry* entries, int threads) except -1:
    cdef int edge[MAX_PARTS + 1]
    cdef int part, half, n, width = MAX_PARTS
    edge[0], edge[MAX_PARTS] = 0, tree.n_points
    while width > 1:
        half = width // 2
        for part in prange(MAX_PARTS // width, nogil=True, num_threads=threads, schedule="dynamic"):
            n = edge[(part + 1) * width] - edge[part * width]
            if n > MAX_SERIAL_POINTS:
                n = _split(entries + edge[part * width], n)
            edge[part * width + half] = edge[part * width] + n
        width = half
        PyErr_CheckSignals()
    for part in prange(MAX_PARTS, nogil=True, num_threads=threads, schedule="dynamic"):
        if edge[part + 1] > edge[part]:
            _build(tree, entries, edge[part], edge[part + 1] - edge[part])
    return 0


cdef int32_t nearest_point(const Tree* tree, const float* query, int32_t hint, float* best_sq) noexcept nogil:
    """The nearest point closer than sqrt(best_sq), or -1. A hint of a point nearby shortens the search."""
    cdef int32_t best = -1
    cdef const float* point
    cdef float x, y, z
    if hint >= 0:
        point = tree.points + 3 * <Py_ssize_t>hint
        x, y, z = point[0] - query[0], point[1] - query[1], point[2] - query[2]
        if x * x + y * y + z * z < best_sq[0]:
            best, best_sq[0] = hint, x * x + y * y + z * z
    tree.loops.descend(tree.boxes, tree.top, 0, tree.leaves, query, best_sq, &best)
    return best


cdef inline uint64_t _key(float distance_sq, int32_t point) noexcept nogil:
    cdef uint32_t bits
    memcpy(&bits, &distance_sq, 4)
    return <uint64_t>bits << 32 | <uint32_t>point


cdef void nearest_in_reach(const Tree* tree, const float* queries, int n, float reach_sq, int32_t* ids) noexcept nogil:
    """For up to QUERIES_PER_BATCH queries, and a reach of a few spacings. `ids` come as hints, and -1 is none."""
    cdef uint64_t best[QUERIES_PER_BATCH]
    cdef int32_t roots[QUERIES_PER_BATCH]
    cdef int32_t owners[QUERIES_PER_BATCH]
    cdef uint64_t nothing = _key(reach_sq, 0)
    cdef Py_ssize_t hint
    cdef int i
    for i in range(QUERIES_PER_BATCH):
        roots[i], owners[i] = 0, i
    for i in range(n):
        hint = max(ids[i], 0)
        best[i] = min(nothing, _key(squared_distance(tree.points + 3 * hint, queries + 3 * i), hint))
    tree.loops.sweep(tree.boxes, tree.top, tree.leaves, roots, owners, n, queries, best)
    for i in range(n):
        ids[i] = <int32_t>best[i] if best[i] < nothing else -1


cdef Walker start_walk(const Tree* tree) noexcept nogil:
    return Walker(tree, NULL, NULL, NULL, 0, 0, -1, 0, FLT_MAX, False)


cdef bint end_walk(Walker* walker) noexcept nogil:
    """Frees the walker, and says whether it ran out of memory."""
    free(walker.near_leaves)
    return walker.out_of_memory


cdef void _gather(Walker* walker, int level, int node, const float* low, const float* high) noexcept nogil:
    cdef const Tree* tree = walker.tree
    cdef unsigned left = tree.loops.boxes_within(tree.boxes[level] + node, low, high, walker.gathered_sq)
    cdef Py_ssize_t capacity = 2 * walker.capacity + 8 * GROUP
    cdef int32_t* grown
    if walker.n_near + GROUP >= walker.capacity:
        grown = <int32_t*>realloc(walker.near_leaves, 4 * capacity * (1 + 2 * GROUP))
        if grown == NULL:
            walker.out_of_memory = True
            return
        walker.near_leaves, walker.ids, walker.capacity = grown, grown + capacity, capacity
        walker.distance_sq = <float*>(walker.ids + capacity * GROUP)
    while left:
        if level == 0:
            walker.near_leaves[walker.n_near] = node * GROUP + lowest_bit(left)
            walker.n_near += 1
        else:
            _gather(walker, level - 1, node * GROUP + lowest_bit(left), low, high)
        left &= left - 1


cdef float _keep_nearest(Walker* walker, int found, int most, float high) noexcept nogil:
    """Keeps the `most` nearest of those found, and returns about the last one's squared distance."""
    cdef const Loops* loops = walker.tree.loops
    cdef float low = 0, middle
    cdef int below = loops.count_at_most(walker.distance_sq, found, 0), above = found, count, i, kept = 0
    if below >= most:
        low, high, below, above = -1, 0, 0, below
    while above != most and low >= 0:
        # On a surface the count grows in step with the squared distance.
        middle = low + (high - low) * min(<float>0.9, max(<float>0.1, <float>(most - below + 0.5) / (above - below)))
        if not low < middle < high:
            middle = low + (high - low) / 2
            if not low < middle < high:
                break
        count = loops.count_at_most(walker.distance_sq, found, middle)
        if count < most:
            low, below = middle, count
        else:
            high, above = middle, count
    loops.keep_at_most(walker.distance_sq, walker.ids, found, high)
    if above > most:  # a tie for the last places goes to the first in tree order
        for i in range(above):
            if walker.distance_sq[i] <= low or below < most:
                below += walker.distance_sq[i] > low
                walker.distance_sq[kept], walker.ids[kept] = walker.distance_sq[i], walker.ids[i]
                kept += 1
    return high


cdef int walk_to(Walker* walker, int leaf, int lane, float radius_sq, int most) noexcept nogil:
    """Finds the `most` nearest points within the radius of one of the tree's points, itself included."""
    cdef const Tree* tree = walker.tree
    cdef const Boxes* boxes = tree.boxes[0] + leaf // GROUP
    cdef float low[3]
    cdef float high[3]
    cdef float point[3]
    cdef float diagonal_sq = 0
    cdef int k
    point[:] = [tree.leaves[leaf].x[lane], tree.leaves[leaf].y[lane], tree.leaves[leaf].z[lane]]
    for k in range(3):
        low[k], high[k] = boxes.low[k][leaf % GROUP], boxes.high[k][leaf % GROUP]
        diagonal_sq += (high[k] - low[k]) * (high[k] - low[k])
    if leaf != walker.leaf:
        walker.guess_sq = min(walker.guess_sq, diagonal_sq * most / GROUP)
        walker.leaf, walker.gathered_sq = leaf, -1
    return _neighbours(walker, point, low, high, radius_sq, most)


cdef float reach_sq_for(const Tree* tree, const float* point, int count) noexcept nogil:
    """About how far `count` points lie from a place. The nearest leaf's size tells the density there."""
    cdef float reach_sq = 0
    cdef int level, node = 0, child = 0, k
    for level in range(tree.top, -1, -1):
        child = tree.loops.nearest_box(tree.boxes[level] + node, point, &reach_sq)
        node = node * GROUP + child
    cdef const Boxes* boxes = tree.boxes[0] + node // GROUP
    for k in range(3):
        reach_sq += (boxes.high[k][child] - boxes.low[k][child]) ** 2 * count / (3 * GROUP)
    return reach_sq


cdef int walk_around(Walker* walker, const float* point, float guess_sq, float radius_sq, int most) noexcept nogil:
    """Finds the `most` nearest points within the radius of any place. It looks as far as the guess first."""
    walker.leaf, walker.gathered_sq, walker.guess_sq = -1, -1, guess_sq
    return _neighbours(walker, point, point, point, radius_sq, most)


cdef int _neighbours(Walker* walker, const float* point, const float* low, const float* high, float radius_sq,
                     int most) noexcept nogil:
    """Widens the guess until it holds enough points. The leaves gathered serve any point in the box."""
    cdef const Tree* tree = walker.tree
    cdef int found
    radius_sq, most = min(radius_sq, FLT_MAX), min(most, tree.n_points)
    while True:
        walker.guess_sq = min(walker.guess_sq, radius_sq)
        if walker.guess_sq > walker.gathered_sq:
            walker.n_near, walker.gathered_sq = 0, min(radius_sq, walker.guess_sq * <float>1.5)
            _gather(walker, tree.top, 0, low, high)
        if walker.out_of_memory:
            return 0
        found = tree.loops.leaves_within(
            tree.leaves, walker.near_leaves, walker.n_near, point, walker.guess_sq, walker.distance_sq, walker.ids
        )
        if found > most:
            walker.guess_sq = _keep_nearest(walker, found, most, walker.guess_sq) * <float>1.4
        if found >= most or walker.guess_sq >= radius_sq:
            return min(found, most)
        walker.guess_sq = 2 * walker.guess_sq + FLT_MIN


cdef void _nearest_task(const Tree* tree, const float* queries, Py_ssize_t start, Py_ssize_t stop, float limit_sq,
                        int32_t* ids, float* distance_sq) noexcept nogil:
    cdef int32_t hint = -1
    cdef Py_ssize_t i
    for i in range(start, stop):
        distance_sq[i] = limit_sq
        hint = ids[i] = nearest_point(tree, queries + 3 * i, hint, distance_sq + i)
        if hint < 0:
            distance_sq[i] = INFINITY


cdef class PointIndex:
    """An index over finite (N, 3) float32 points, which it keeps a reference to."""

    def __init__(self, const float[:, ::1] points, int threads):
        """Builds the tree.

        points: IN float32 (N, 3), finite; at least one. They are not copied, and must not change afterwards.
        threads: IN int.
        """
        cdef int n = points.shape[0], i, k, level
        if n == 0 or points.shape[1] != 3:
            raise ValueError("an index needs at least one point of three coordinates")
        self.points = np.asarray(points)
        self.tree.points, self.tree.n_points, self.tree.n_leaves = &points[0, 0], n, groups_of(n, GROUP)
        nodes = [groups_of(self.tree.n_leaves, GROUP)]
        while min(nodes) > 1:
            nodes.append(groups_of(min(nodes), GROUP))
        self._leaves = aligned_floats(self.tree.n_leaves, sizeof(Leaf) // 4)
        self._boxes = aligned_floats(sum(nodes), sizeof(Boxes) // 4)
        self._boxes[:] = np.nan
        cdef float[:, ::1] leaves = self._leaves, boxes = self._boxes, scratch = np.empty((n, 4), np.float32)
        self.tree.leaves, self.tree.top = <Leaf*>&leaves[0, 0], len(nodes) - 1
        for level in range(len(nodes)):
            i = sum(nodes[:level])
            self.tree.boxes[level] = <Boxes*>&boxes[i, 0]
        cdef Entry* entries = <Entry*>&scratch[0, 0]
        for i in prange(n, nogil=True, num_threads=threads):
            entries[i].id = i
            for k in range(3):
                entries[i].at[k] = points[i, k]
        _build_in_parts(&self.tree, entries, threads)
        cdef Boxes* below
        for level in range(self.tree.top):
            below = self.tree.boxes[level]
            for i in range(nodes[level]):
                for k in range(3):
                    _set_box(self.tree.boxes[level + 1], i, k, below[i].low[k], below[i].high[k])

    cdef const Tree* ready(self) noexcept:
        self.tree.loops = active_loops()
        return &self.tree

    def __reduce__(self):
        """Pickles the points alone; the tree is built again, on one thread."""
        return PointIndex, (self.points, 1)

    def nearest(self, const float[:, ::1] queries, double max_distance, int threads):
        """Each query's nearest point.

        queries: IN float32 (Q, 3), places in the points' frame.
        max_distance: IN float, only nearer points count. threads: IN int.
        Returns the points' rows, int32 (Q,), and the squared distances, float32 (Q,); -1 and infinity where none
            counts.
        """
        cdef Py_ssize_t n = queries.shape[0], slab, start, stop
        cdef int32_t[::1] ids = np.empty(n, np.int32)
        cdef float[::1] distance_sq = np.empty(n, np.float32)
        cdef const Tree* tree = self.ready()
        cdef float limit_sq = min(max_distance * max_distance, FLT_MAX)
        for slab in range(0, n, QUERIES_PER_SLAB):
            stop = min(n, slab + QUERIES_PER_SLAB)
            for start in prange(slab, stop, QUERIES_PER_TASK, nogil=True, num_threads=threads, schedule="dynamic"):
                _nearest_task(tree, &queries[0, 0], start, min(n, start + QUERIES_PER_TASK), limit_sq, &ids[0],
                              &distance_sq[0])
            PyErr_CheckSignals()
        return np.asarray(ids), np.asarray(distance_sq)
