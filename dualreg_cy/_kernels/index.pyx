"""Exact neighbour search: points in k-d order under a tree of 16 boxes a node, so that a node is one vector test."""

import numpy as np

from libc.float cimport FLT_MAX, FLT_MIN
from libc.math cimport INFINITY, NAN
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from .simd cimport BATCH, GROUP, Boxes, Leaf, active_loops, groups_of, id_in, lowest_bit, padded, point_in
from .together cimport run_tasks

from .simd import aligned_floats

cdef enum:
    MAX_SERIAL_POINTS = 2048  # a smaller part of the tree is not worth a thread
    MAX_PARTS = 32


cdef struct Building:
    Tree* tree
    float* table  # rows of x, y, z and ids
    float* scratch
    int stride
    int* edges  # of the parts
    int width  # of the parts that are being split, in edges


cdef struct Lookup:
    const Tree* tree
    const float* queries
    Py_ssize_t count
    float reach_sq
    int32_t* ids
    float* distance_sq


cdef int _split(const Building* job, int start, int n) noexcept nogil:
    """Splits near the middle, at a boundary of the 16-way tree, and says where."""
    cdef int unit = GROUP
    while unit < groups_of(n, GROUP):
        unit *= GROUP
    cdef int middle = (groups_of(n, unit) // 2) * unit
    job.tree.loops.split(job.table + start, job.scratch + start, job.stride, n, middle)
    return middle


cdef inline void _set_box(const Tree* tree, int level, int box, int axis, const float* lows,
                          const float* highs) noexcept nogil:
    cdef Boxes* node = tree.boxes[level] + box // GROUP
    cdef float unused
    tree.loops.extent(lows, GROUP, &node.low[axis][box % GROUP], &node.high[axis][box % GROUP])
    if highs != lows:
        tree.loops.extent(highs, GROUP, &unused, &node.high[axis][box % GROUP])


cdef void _build(const Building* job, int start, int n) noexcept nogil:
    cdef Py_ssize_t k
    if n > GROUP:
        k = _split(job, start, n)
        _build(job, start, k)
        _build(job, start + k, n - k)
        return
    cdef Leaf* leaf = job.tree.leaves + start // GROUP
    memcpy(leaf.id, job.table + 3 * <Py_ssize_t>job.stride + start, sizeof(leaf.id))
    for k in range(3):
        memcpy(leaf.at[k], job.table + k * job.stride + start, sizeof(leaf.at[k]))
        _set_box(job.tree, 0, start // GROUP, k, leaf.at[k], leaf.at[k])


cdef int _part_task(const void* given, ptrdiff_t part, int seat) noexcept nogil:
    cdef const Building* job = <const Building*>given
    cdef int* edges = job.edges + part * job.width
    cdef int n = edges[job.width] - edges[0]
    if job.width > 1:
        edges[job.width // 2] = edges[0] + (_split(job, edges[0], n) if n > MAX_SERIAL_POINTS else n)
    elif n:
        _build(job, edges[0], n)
    return 0


cdef int _fill_tree(Tree* tree, const float[:, ::1] points, int threads) except -1:
    cdef int edges[MAX_PARTS + 1]
    cdef int n = tree.n_points, i, k
    cdef int stride = padded(n) | GROUP  # rows a power of two apart would share their places in the cache
    cdef float[:, ::1] table = aligned_floats(4, stride), scratch = aligned_floats(4, stride)
    cdef Building job = Building(tree, &table[0, 0], &scratch[0, 0], stride, &edges[0], MAX_PARTS)
    with nogil:
        for i in range(padded(n)):
            (<int32_t*>&table[3, 0])[i] = i if i < n else 0
            for k in range(3):
                table[k, i] = points[i, k] if i < n else NAN
    edges[0], edges[MAX_PARTS] = 0, n
    if threads == 1 or n <= MAX_SERIAL_POINTS:
        job.width, edges[1] = 1, n
        return run_tasks(_part_task, &job, 1, 1)
    while job.width:
        run_tasks(_part_task, &job, MAX_PARTS // job.width, threads)
        job.width //= 2
    return 0


cdef void set_queries(Queries* queries, const float* points, int n) noexcept nogil:
    cdef int i, k
    for i in range(n):
        for k in range(3):
            queries.at[k][i] = points[3 * i + k]


cdef void nearest_slots(const Tree* tree, Queries* queries, int n, float reach_sq, int32_t* slots) noexcept nogil:
    """Finds each query's nearest point within reach, or -1. Its limit becomes that point's squared distance."""
    cdef int i
    for i in range(BATCH):
        queries.limit_sq[i] = reach_sq
    tree.loops.guess_nearest(tree, queries, n, slots)
    tree.loops.find_nearest(tree, queries, n, slots)


cdef inline float _diagonal_sq(const Tree* tree, int leaf, float* low, float* high) noexcept nogil:
    cdef const Boxes* boxes = tree.boxes[0] + leaf // GROUP
    cdef float total = 0
    cdef int k
    for k in range(3):
        low[k], high[k] = boxes.low[k][leaf % GROUP], boxes.high[k][leaf % GROUP]
        total += (high[k] - low[k]) * (high[k] - low[k])
    return total


cdef float reach_sq_around(const Tree* tree, int32_t slot, int count) noexcept nogil:
    """Estimates a squared radius that holds a little over `count` points around one, from the size of its leaf."""
    cdef float low[3]
    cdef float high[3]
    return min(FLT_MAX, _diagonal_sq(tree, slot // GROUP, low, high) * count / (3 * GROUP) + FLT_MIN)


cdef void nearest_several(const Tree** trees, Queries* queries, int n_trees, int n, int most,
                          Nearby* found) noexcept nogil:
    """Finds each query's `most` nearest points in one or two trees, or all if there are fewer. It keeps up to a GROUP.

    Each tree has the queries in its own frame, and the first has guesses as limits. The second's slots are negated
    bit by bit, and follow the first's.
    """
    cdef int32_t waiting[BATCH]
    cdef float scratch[BATCH]
    cdef int i, j, side, left
    for i in range(n):
        waiting[i] = i
    while n:
        for j in range(n):
            found[waiting[j]].count = 0
        for side in range(n_trees):
            if side:
                memcpy(queries[1].limit_sq, queries[0].limit_sq, sizeof(queries[0].limit_sq))
            trees[side].loops.collect(trees[side], queries + side, waiting, n, most, -side, found)
        left = 0
        for j in range(n):
            i = waiting[j]
            if found[i].count >= most:
                trees[0].loops.keep_least(found[i].distance_sq, found[i].slot, found[i].count, most, scratch)
                found[i].count = most
            elif queries.limit_sq[i] < FLT_MAX:
                queries.limit_sq[i] = min(FLT_MAX, 3 * queries.limit_sq[i] + FLT_MIN)
                waiting[left] = i
                left += 1
        n = left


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
        grown = <int32_t*>realloc(walker.near_leaves, 4 * capacity * (1 + 3 * GROUP))
        if grown == NULL:
            walker.out_of_memory = True
            return
        walker.near_leaves, walker.slots, walker.capacity = grown, grown + capacity, capacity
        walker.distance_sq = <float*>(walker.slots + capacity * GROUP)
    while left:
        if level == 0:
            walker.near_leaves[walker.n_near] = node * GROUP + lowest_bit(left)
            walker.n_near += 1
        else:
            _gather(walker, level - 1, node * GROUP + lowest_bit(left), low, high)
        left &= left - 1


cdef int walk_to(Walker* walker, int32_t slot, float radius_sq, int most) noexcept nogil:
    """Finds the `most` nearest points within the radius of one of the tree's points, itself included.

    It widens a guess until that holds enough. The leaves that it gathers serve the other points of the same leaf.
    """
    cdef const Tree* tree = walker.tree
    cdef const float* own = point_in(tree, slot)
    cdef float low[3]
    cdef float high[3]
    cdef float point[3]
    cdef int found
    point[:] = [own[0], own[GROUP], own[2 * GROUP]]
    radius_sq, most = min(radius_sq, FLT_MAX), min(most, tree.n_points)
    if slot // GROUP != walker.leaf:
        walker.leaf, walker.gathered_sq = slot // GROUP, -1
        walker.guess_sq = min(walker.guess_sq, _diagonal_sq(tree, walker.leaf, low, high) * most / GROUP)
    while True:
        walker.guess_sq = min(walker.guess_sq, radius_sq)
        if walker.guess_sq > walker.gathered_sq:
            walker.n_near, walker.gathered_sq = 0, min(radius_sq, walker.guess_sq * <float>1.5)
            _diagonal_sq(tree, walker.leaf, low, high)
            _gather(walker, tree.top, 0, low, high)
        if walker.out_of_memory:
            return 0
        found = tree.loops.leaves_within(
            tree.leaves, walker.near_leaves, walker.n_near, point, walker.guess_sq, walker.distance_sq, walker.slots
        )
        if found > most:
            walker.guess_sq = <float>1.4 * tree.loops.keep_least(
                walker.distance_sq, walker.slots, found, most, walker.distance_sq + walker.capacity * GROUP
            )
        if found >= most or walker.guess_sq >= radius_sq:
            return min(found, most)
        walker.guess_sq = 2 * walker.guess_sq + FLT_MIN


cdef int _nearest_task(const void* given, ptrdiff_t batch, int seat) noexcept nogil:
    cdef const Lookup* job = <const Lookup*>given
    cdef Py_ssize_t first = batch * BATCH
    cdef int n = min(job.count - first, <Py_ssize_t>BATCH), i
    cdef int32_t slots[BATCH]
    cdef Queries queries
    set_queries(&queries, job.queries + 3 * first, n)
    nearest_slots(job.tree, &queries, n, job.reach_sq, slots)
    for i in range(n):
        job.ids[first + i] = id_in(job.tree, slots[i]) if slots[i] >= 0 else -1
        job.distance_sq[first + i] = queries.limit_sq[i] if slots[i] >= 0 else INFINITY
    return 0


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
        self.tree.loops, self.tree.n_points, self.tree.n_leaves = active_loops(), n, groups_of(n, GROUP)
        nodes = [groups_of(self.tree.n_leaves, GROUP)]
        while min(nodes) > 1:
            nodes.append(groups_of(min(nodes), GROUP))
        self._leaves = aligned_floats(self.tree.n_leaves, sizeof(Leaf) // 4)
        self._boxes = aligned_floats(sum(nodes), sizeof(Boxes) // 4)
        self._boxes[:] = np.nan
        cdef float[:, ::1] leaves = self._leaves, boxes = self._boxes
        self.tree.leaves, self.tree.top = <Leaf*>&leaves[0, 0], len(nodes) - 1
        for level in range(len(nodes)):
            i = sum(nodes[:level])
            self.tree.boxes[level] = <Boxes*>&boxes[i, 0]
        _fill_tree(&self.tree, points, threads)
        cdef Boxes* below
        for level in range(self.tree.top):
            below = self.tree.boxes[level]
            for i in range(nodes[level]):
                for k in range(3):
                    _set_box(&self.tree, level + 1, i, k, below[i].low[k], below[i].high[k])

    cdef const Tree* ready(self) noexcept:
        self.tree.loops = active_loops()
        return &self.tree

    def __reduce__(self):
        """Pickles the points alone; the tree is built again, on one thread."""
        return PointIndex, (self.points, 1)

    def nearest(self, const float[:, ::1] queries, double max_distance, int threads):
        """Finds each query's nearest point.

        queries: IN float32 (Q, 3), places in the points' frame.
        max_distance: IN float, only nearer points count. threads: IN int.
        Returns the points' rows, int32 (Q,), and the squared distances, float32 (Q,); -1 and infinity where none
            counts.
        """
        cdef Py_ssize_t n = queries.shape[0]
        cdef int32_t[::1] ids = np.empty(n, np.int32)
        cdef float[::1] distance_sq = np.empty(n, np.float32)
        cdef Lookup job = Lookup(self.ready(), &queries[0, 0], n, min(max_distance * max_distance, FLT_MAX), &ids[0],
                                 &distance_sq[0])
        run_tasks(_nearest_task, &job, groups_of(n, BATCH), threads)
        return np.asarray(ids), np.asarray(distance_sq)
