from libc.stdint cimport int32_t


cdef struct Moments:
    # Weighted sums over pairs (v, u), from which the best rigid motion of v onto u follows.
    double weight
    double v[3]
    double u[3]
    double vu[3][3]
    double squares


cdef struct Misfit:
    # Weighted mean squared residuals of the best rotation and of the best reflection.
    double rotation
    double reflection


cdef Misfit fit_motion(const Moments* sums, bint reflect, double* pose) noexcept nogil
cdef Moments moments_of(const float* table, Py_ssize_t stride, const int32_t* ids, int n) noexcept nogil


cdef inline void add_pair(Moments* sums, const float* v, const float* u, double weight) noexcept nogil:
    cdef int j, k
    sums.weight += weight
    for j in range(3):
        sums.v[j] += weight * v[j]
        sums.u[j] += weight * u[j]
        sums.squares += weight * v[j] * v[j] + weight * u[j] * u[j]
        for k in range(3):
            sums.vu[j][k] += weight * v[j] * u[k]


# A pose is the first three rows of a row-major 4×4 matrix.
cdef inline void narrow_pose(const double* pose, float* out) noexcept nogil:
    cdef int k
    for k in range(12):
        out[k] = pose[k]


cdef inline void turn(const float* pose, const float* vector, float* out) noexcept nogil:
    cdef int k
    for k in range(3):
        out[k] = pose[4 * k] * vector[0] + pose[4 * k + 1] * vector[1] + pose[4 * k + 2] * vector[2]


cdef inline void move(const float* pose, const float* point, float* out) noexcept nogil:
    turn(pose, point, out)
    out[0], out[1], out[2] = out[0] + pose[3], out[1] + pose[7], out[2] + pose[11]


cdef inline float dot(const float* a, const float* b) noexcept nogil:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


cdef inline float distance_sq(const float* a, const float* b) noexcept nogil:
    return (a[0] - b[0]) * (a[0] - b[0]) + (a[1] - b[1]) * (a[1] - b[1]) + (a[2] - b[2]) * (a[2] - b[2])


cdef inline void set_rotation(double w, double x, double y, double z, double* pose) noexcept nogil:
    """Writes the rotation of a quaternion of any length into a pose."""
    cdef double s = 2 / (w * w + x * x + y * y + z * z)
    pose[0], pose[1], pose[2] = 1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)
    pose[4], pose[5], pose[6] = s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)
    pose[8], pose[9], pose[10] = s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)
