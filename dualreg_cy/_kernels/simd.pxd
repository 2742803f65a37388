from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t


cdef extern from "lanes.h" nogil:
    enum:
        GROUP
        FPFH_BINS
        FPFH_PADDED
        QUERY_BLOCK
        TARGET_BLOCK
        BATCH
        PATCH_POINTS
        SIDE
        RIM
        PAINTED
        NO_RETURN
    const float MIN_BREADTH

    ctypedef struct Loops

    ctypedef struct Leaf:
        float at[3][16]
        int32_t id[16]

    ctypedef struct Boxes:
        float low[3][16]
        float high[3][16]

    ctypedef struct Tree:
        const Loops* loops
        Leaf* leaves
        Boxes* boxes[8]
        int n_points, n_leaves, top

    ctypedef struct Queries:
        float at[3][128]
        float limit_sq[128]

    ctypedef struct Nearby:
        float distance_sq[80]
        int32_t slot[80]
        int32_t count

    ctypedef struct Planes:
        float covariance[6][16]
        float normal[3][16]
        float variances[3][16]

    ctypedef struct PatchPoints:
        float seed[3][16]
        float points[16][3][16]
        int32_t n_source[16]

    ctypedef struct Patches:
        pass

    ctypedef struct Oriented:
        float at[3][128]
        float normal[3][128]

    ctypedef struct Pairing:
        float scale, min_cos
        int oriented, measuring

    ctypedef struct PlaneSums:
        double system[6][7]
        double discord[6][6]
        double weight, squares, radius_sq
        double centre[3]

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
        void extent(const float*, int, float*, float*) noexcept nogil
        void split(float*, float*, int, int, int) noexcept nogil
        float keep_least(float*, int32_t*, int, int, float*) noexcept nogil
        unsigned boxes_within(const Boxes*, const float*, const float*, float) noexcept nogil
        int leaves_within(const Leaf*, const int32_t*, int, const float*, float, float*, int32_t*) noexcept nogil
        void guess_nearest(const Tree*, const Queries*, int, int32_t*) noexcept nogil
        void find_nearest(const Tree*, Queries*, int, int32_t*) noexcept nogil
        void collect(const Tree*, Queries*, const int32_t*, int, int, int32_t, Nearby*) noexcept nogil
        void fit_planes(Planes*) noexcept nogil
        unsigned fit_patches(const PatchPoints*, const float*, Patches*) noexcept nogil
        void plane_sums(const Queries*, const Oriented*, const Oriented*, int, const float*, const Pairing*,
                        PlaneSums*) noexcept nogil
        void gram(const double*, int, Py_ssize_t, const double*, double*) noexcept nogil
        void pair_bins(const float*, int, int, const float*, int, int32_t*) noexcept nogil
        void sum_rows(const float*, const int32_t*, const float*, int, float*) noexcept nogil
        void best_targets(const float*, const float*, int, int, int, float*, int32_t*) noexcept nogil
        int painted(const Queries*, int, const float*, float, int32_t*, int32_t*) noexcept nogil
        void sightings(const uint16_t*, const float*, int, int, const float*, const Sight*, uint8_t*,
                       int64_t*) noexcept nogil
        int agreeing(const float*, int, int, const Agreement*, int32_t*) noexcept nogil
        void length_bits(const float*, int, int, float, uint64_t*) noexcept nogil
        void degrees(const uint64_t*, const uint64_t*, int, const int32_t*, int, int32_t*) noexcept nogil
        int fitting(const float*, int, const float*, float, int32_t*) noexcept nogil
        void bansac_update(const float*, int, const float*, float, float, float*) noexcept nogil

    int lowest_bit(uint64_t)
    const float* point_in(const Tree*, int32_t)
    int32_t id_in(const Tree*, int32_t)
    void prefetch "__builtin_prefetch"(const void*)


cdef const Loops* active_loops() noexcept nogil


cdef inline Py_ssize_t groups_of(Py_ssize_t n, Py_ssize_t size) noexcept nogil:
    return (n + size - 1) // size


cdef inline int padded(int n) noexcept nogil:
    return groups_of(n, GROUP) * GROUP
