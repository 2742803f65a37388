from libc.stddef cimport ptrdiff_t

ctypedef int (*Task)(const void* job, ptrdiff_t number, int seat) noexcept nogil  # see tasks.h

cdef int run_tasks(Task task, const void* job, Py_ssize_t count, int threads) except -1
cdef void run_brief_tasks(Task task, const void* job, Py_ssize_t count, int threads) noexcept nogil
