"""Runs Python calls on the kernels' own threads. Threads of Python's would have to compete with those as they idle."""

from cython.parallel cimport prange


cdef void _call(list calls, list outcomes, int number) noexcept:
    try:
        outcomes[number] = calls[number](), None
    except BaseException as error:
        outcomes[number] = None, error


def run_together(list calls):
    """Runs calls on a thread each. When all have ended, the first error in the list's order is raised.

    calls: IN list of N callables without arguments.
    Returns a list of their N results.
    """
    cdef int number, count = len(calls)
    cdef list outcomes = [None] * count
    for number in prange(count, nogil=True, num_threads=max(count, 1)):
        with gil:
            _call(calls, outcomes, number)
    for _, error in outcomes:
        if error is not None:
            raise error
    return [result for result, _ in outcomes]
