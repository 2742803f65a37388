from libc.stdint cimport int32_t

from .simd cimport Nearby, Queries, Tree


cdef struct Walker:
    # One thread's state while it visits the neighbourhood of one of a tree's points after another.
    const Tree* tree
    int32_t* near_leaves
    float* distance_sq  # OUT
    int32_t* slots  # OUT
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


cdef void set_queries(Queries* queries, const float* points, int n) noexcept nogil
cdef void nearest_slots(const Tree* tree, Queries* queries, int n, float reach_sq, int32_t* slots) noexcept nogil
cdef float reach_sq_around(const Tree* tree, int32_t slot, int count) noexcept nogil
cdef void nearest_several(const Tree** trees, Queries* queries, int n_trees, int n, int most,
                          Nearby* found) noexcept nogil
cdef Walker start_walk(const Tree* tree) noexcept nogil
cdef int walk_to(Walker* walker, int32_t slot, float radius_sq, int most) noexcept nogil
cdef bint end_walk(Walker* walker) noexcept nogil
