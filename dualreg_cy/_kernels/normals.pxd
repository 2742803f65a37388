cdef void least_axis(double xx, double xy, double xz, double yy, double yz, double zz, float* axis,
                     float* variances) noexcept nogil
cdef bint spans_a_plane(int count, const float* variances) noexcept nogil
