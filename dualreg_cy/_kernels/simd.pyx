"""Chooses the instruction set: the widest this processor has, or the one that DUALREG_SIMD names."""

import os

import numpy as np


cdef extern from "lane_sets.h":
    const Loops* loops_of(int)
    bint HAS_OPENMP

cdef const Loops* _active = NULL
_NAMES = ("portable", "avx2", "avx512")
_CACHE_LINE_BYTES = 64
has_openmp = HAS_OPENMP


cdef const Loops* active_loops() noexcept nogil:
    return _active


def available():
    """Returns the names of the instruction sets that work here, narrowest first, as a list of str."""
    return [name for number, name in enumerate(_NAMES) if loops_of(number) != NULL]


def use(name):
    """Switches all kernels of this process to an instruction set.

    name: IN str, one of available().
    """
    global _active
    if name not in available():
        raise ValueError(f"DUALREG_SIMD must be one of {', '.join(available())} on this processor, not {name!r}")
    _active = loops_of(_NAMES.index(name))


def aligned_floats(Py_ssize_t rows, Py_ssize_t columns):
    """Allocates an array that starts on a cache line, so that no vector load straddles two.

    rows, columns: IN int.
    Returns float32 (rows, columns), uninitialised.
    """
    spare = np.empty(rows * columns + GROUP, np.float32)
    cdef float[::1] view = spare
    skip = (_CACHE_LINE_BYTES - <size_t>&view[0] % _CACHE_LINE_BYTES) % _CACHE_LINE_BYTES // 4
    return spare[skip:skip + rows * columns].reshape(rows, columns)


use(os.environ.get("DUALREG_SIMD") or available().pop())
