import numpy as np
import pytest

from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import fit_normals
from dualreg_cy.core.threads import for_each


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("sizes", [(30_000,), (20, 30_000), (30_000, 20), (3000, 30_000, 20)])
def test_threads_that_help_each_other_change_no_bit(threads, sizes):
    clouds = [np.random.default_rng(size).random((size, 3), np.float32) for size in sizes]
    found = for_each(lambda points: fit_normals(PointIndex(points, threads), 1, 12, threads)[0], clouds, threads)
    for points, normals in zip(clouds, found, strict=True):
        np.testing.assert_array_equal(normals, fit_normals(PointIndex(points, 1), 1, 12, 1)[0])


@pytest.mark.parametrize("divisors", [(0, 1), (1, 0), (0, 0)])
def test_an_error_on_either_side_is_raised(divisors):
    with pytest.raises(ZeroDivisionError):
        for_each(lambda divisor: 1 / divisor, divisors, 2)
