from libc.stddef cimport ptrdiff_t


cdef extern from "tasks.h" nogil:
    ctypedef int (*Task)(const void* job, ptrdiff_t number) noexcept nogil
    bint share_out(Task, const void*, ptrdiff_t, ptrdiff_t, int)


cdef int run_tasks(Task task, const void* job, Py_ssize_t count, int threads) except -1
