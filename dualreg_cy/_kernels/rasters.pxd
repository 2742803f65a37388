cdef struct Between:
    Py_ssize_t first  # of the four cells around a place
    Py_ssize_t columns
    float down
    float across


cdef inline bint find_between(Between* out, double x, double y, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    """Says whether the place has cells on all sides."""
    if not (0 <= x < rows - 1 and 0 <= y < columns - 1):
        return False
    out[0] = Between(<Py_ssize_t>x * columns + <Py_ssize_t>y, columns, x - <Py_ssize_t>x, y - <Py_ssize_t>y)
    return True


cdef inline float value_between(const Between* place, const float* image) noexcept nogil:
    cdef const float* above = image + place.first
    cdef const float* below = above + place.columns
    cdef float upper = above[0] + (above[1] - above[0]) * place.across
    return upper + (below[0] + (below[1] - below[0]) * place.across - upper) * place.down
