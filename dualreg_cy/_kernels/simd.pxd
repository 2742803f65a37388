from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t


cdef extern from "lanes.h" nogil:
    enum:
        GROUP
        FPFH_BINS
        FPFH_PADDED
        QUERY_BLOCK
        TARGET_BLOCK
        TERMS
        SIDE

    ctypedef struct Leaf:
        float x[16]
        float y[16]
        float z[16]
        int32_t id[16]

    ctypedef struct Boxes:
        float low[3][16]
        float high[3][16]

    ctypedef struct Entry:
        float at[3]
        int32_t id

    ctypedef struct Sight:
        float step
        float margin
        float slope

    ctypedef struct Agreement:
        float length_sq
        float tangent_sq
        float tangent_slope_sq
        float angle_cos
        int oriented
        int level

    ctypedef struct Loops:
        unsigned boxes_within(const Boxes*, const float*, const float*, float) noexcept nogil
        int nearest_box(const Boxes*, const float*, float*) noexcept nogil
        void descend(Boxes* const*, int, int, const Leaf*, const float*, float*, int32_t*) noexcept nogil
        void sweep(Boxes* const*, int, const Leaf*, const int32_t*, const int32_t*, int, const float*,
                   uint64_t*) noexcept nogil
        int leaves_within(const Leaf*, const int32_t*, int, const float*, float, float*, int32_t*) noexcept nogil
        int count_at_most(const float*, int, float) noexcept nogil
        int keep_at_most(float*, int32_t*, int, float) noexcept nogil
        void outer_sums(const float*, const float*, int, float*) noexcept nogil
        void pair_bins(const float*, int, int, const float*, int, int32_t*) noexcept nogil
        void sum_rows(const float*, const int32_t*, const float*, int, float*) noexcept nogil
        void best_targets(const float*, const float*, int, int, int, float*, int32_t*) noexcept nogil
        void sightings(const uint16_t*, const float*, int, int, const float*, const Sight*, uint8_t*,
                       int64_t*) noexcept nogil
        int agreeing(const float*, int, int, const Agreement*, int32_t*) noexcept nogil
        void length_bits(const float*, int, int, float, uint64_t*) noexcept nogil
        void degrees(const uint64_t*, const uint64_t*, int, const int32_t*, int, int32_t*) noexcept nogil
        int fitting(const float*, int, const float*, float, int32_t*) noexcept nogil
        void bansac_update(const float*, int, const float*, float, float, float*) noexcept nogil

    int lowest_bit(uint64_t)
    int partition(Entry*, int, int, float, bint)
    void prefetch "__builtin_prefetch"(const void*)


cdef const Loops* active_loops() noexcept nogil


cdef inline Py_ssize_t groups_of(Py_ssize_t n, Py_ssize_t size) noexcept nogil:
    return (n + size - 1) // size


cdef inline int padded(int n) noexcept nogil:
    return groups_of(n, GROUP) * GROUP
