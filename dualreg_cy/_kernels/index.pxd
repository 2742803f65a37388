from libc.stdint cimport int32_t

from .simd cimport Boxes, Leaf, Loops

cdef enum:
    QUERIES_PER_BATCH = 128


cdef struct Tree:
    const Loops* loops
    const float* points
    Leaf* leaves
    Boxes* boxes[8]  # boxes[0] bound the leaves; each level above bounds GROUP of the one below
    int n_points
    int n_leaves
    int top


cdef struct Walker:
    # One thread's state while it visits one neighbourhood after another.
    const Tree* tree
    int32_t* near_leaves
    float* distance_sq  # OUT
    int32_t* ids  # OUT
    int n_near
    int capacity
    int leaf
    float gathered_sq
    float guess_sq
    bint out_of_memory


cdef class PointIndex:
    cdef Tree tree
    cdef readonly object points
    cdef object _leaves, _boxes
    cdef const Tree* ready(self) noexcept


cdef int32_t nearest_point(const Tree* tree, const float* query, int32_t hint, float* best_sq) noexcept nogil
cdef void nearest_in_reach(const Tree* tree, const float* queries, int n, float reach_sq, int32_t* ids) noexcept nogil
cdef Walker start_walk(const Tree* tree) noexcept nogil
cdef int walk_to(Walker* walker, int leaf, int lane, float radius_sq, int most) noexcept nogil
cdef float reach_sq_for(const Tree* tree, const float* point, int count) noexcept nogil
cdef int walk_around(Walker* walker, const float* point, float guess_sq, float radius_sq, int most) noexcept nogil
cdef bint end_walk(Walker* walker) noexcept nogil
