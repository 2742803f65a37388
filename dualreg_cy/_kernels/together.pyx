"""Runs tasks and Python calls on the kernels' threads. Python's own would have to compete with those as they idle."""

from cpython.exc cimport PyErr_CheckSignals


cdef extern from "tasks.h" nogil:
    bint share_out(Task, const void* job, ptrdiff_t first, ptrdiff_t stop, int threads)
    void with_team(void (*lead)(void*) noexcept nogil, void* given, int threads)


cdef enum:
    TASKS_PER_SLAB = 1024  # between looks at Ctrl-C; a task takes a tenth of a millisecond or so


cdef int run_tasks(Task task, const void* job, Py_ssize_t count, int threads) except -1:
    """Calls task(job, number, seat) for each number below count, in any order and without the GIL."""
    cdef Py_ssize_t first
    cdef bint failed
    for first in range(0, count, TASKS_PER_SLAB):
        with nogil:
            failed = share_out(task, job, first, min(count, first + TASKS_PER_SLAB), threads)
        if failed:
            raise MemoryError
        PyErr_CheckSignals()
    return 0


cdef void run_brief_tasks(Task task, const void* job, Py_ssize_t count, int threads) noexcept nogil:
    """Shares out tasks that allocate nothing, and leaves it to the caller to look at Ctrl-C."""
    share_out(task, job, 0, count, threads)


cdef class _Call:
    """Keeps a result or an error, since neither can pass through the team's C."""

    cdef object function, result, error

    def __init__(self, function):
        self.function = function

    cdef object outcome(self):
        if self.error is not None:
            raise self.error
        return self.result


cdef void _make(void* call) noexcept nogil:
    with gil:
        try:
            (<_Call>call).result = (<_Call>call).function()
        except BaseException as error:
            (<_Call>call).error = error


cdef int _call_task(const void* calls, ptrdiff_t number, int seat) noexcept nogil:
    with gil:
        _make(<void*>(<list>calls)[number])
    return 0


def run_together(list functions, int threads):
    """Makes calls at once, as far as threads are free. When all have ended, the first error in the list is raised.

    functions: IN list of N callables without arguments.
    threads: IN int. Those without a call, or whose call has ended, help with the others' tasks.
    Returns a list of their N results.
    """
    cdef list calls = [_Call(function) for function in functions]
    cdef Py_ssize_t count = len(calls)
    with nogil:
        run_brief_tasks(_call_task, <void*>calls, count, threads)
    return [(<_Call>call).outcome() for call in calls]


def run_with_team(function, int threads):
    """Makes a call on this thread, and keeps the others at hand for all its kernels.

    function: IN callable without arguments.
    threads: IN int.
    Returns its result.
    """
    cdef _Call call = _Call(function)
    with nogil:
        with_team(_make, <void*>call, threads)
    return call.outcome()
