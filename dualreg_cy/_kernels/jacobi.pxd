from libc.math cimport copysign, fabs, sqrt

cdef enum:
    MAX_SWEEPS = 12  # a small matrix takes about 4


cdef inline void diagonalise(double* m, int n, double precision, double* vectors) noexcept nogil:
    """Jacobi's method on a small symmetric matrix. The eigenvectors are columns, unless `vectors` is NULL."""
    cdef int _sweep, p, q, k
    cdef double negligible = 0, half, t, c, s
    cdef bint turned
    for k in range(n * n):
        negligible += precision * fabs(m[k])
        if vectors:
            vectors[k] = k % (n + 1) == 0
    for _sweep in range(MAX_SWEEPS):
        turned = False
        for p in range(n - 1):
            for q in range(p + 1, n):
                if not fabs(m[p * n + q]) > negligible:
                    continue
                turned, half = True, (m[q * n + q] - m[p * n + p]) / 2
                t = m[p * n + q] / (half + copysign(sqrt(half * half + m[p * n + q] * m[p * n + q]), half))
                c = 1 / sqrt(1 + t * t)
                s = t * c
                for k in range(n):
                    _rotate(m + k * n + p, m + k * n + q, c, s)
                    if vectors:
                        _rotate(vectors + k * n + p, vectors + k * n + q, c, s)
                for k in range(n):
                    _rotate(m + p * n + k, m + q * n + k, c, s)
        if not turned:
            return


cdef inline void _rotate(double* a, double* b, double c, double s) noexcept nogil:
    a[0], b[0] = c * a[0] - s * b[0], s * a[0] + c * b[0]
