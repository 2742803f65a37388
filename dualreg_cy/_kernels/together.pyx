"""Runs tasks and Python calls on the kernels' threads. Python's own would have to compete with those as they idle."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange

cdef enum:
    TASKS_PER_SLAB = 1024  # between looks at Ctrl-C; a task takes a tenth of a millisecond or so


cdef int run_tasks(Task task, const void* job, Py_ssize_t count, int threads) except -1:
    """Calls task(job, number) for each number below count, in any order and without the GIL."""
    cdef Py_ssize_t first
    cdef bint failed
    for first in range(0, count, TASKS_PER_SLAB):
        with nogil:
            failed = share_out(task, job, first, min(count, first + TASKS_PER_SLAB), threads)
        if failed:
            raise MemoryError
        PyErr_CheckSignals()
    return 0


cdef void _call(list calls, list outcomes, int number) noexcept:
    try:
        outcomes[number] = calls[number](), None
    except BaseException as error:
        outcomes[number] = None, error


def run_together(list calls, int threads):
    """Runs calls on a thread each. When all have ended, the first error in the list's order is raised.

    calls: IN list of N callables without arguments.
    threads: IN int. Those without a call, or whose call has ended, help with the others' tasks.
    Returns a list of their N results.
    """
    cdef int number, count = len(calls)
    cdef list outcomes = [None] * count
    for number in prange(count, nogil=True, num_threads=threads, schedule="static", chunksize=1):
        with gil:
            _call(calls, outcomes, number)
    for _, error in outcomes:
        if error is not None:
            raise error
    return [result for result, _ in outcomes]
