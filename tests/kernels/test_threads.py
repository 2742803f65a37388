import threading

import numpy as np
import pytest

from dualreg_cy._kernels import simd
from dualreg_cy._kernels.index import PointIndex
from dualreg_cy._kernels.normals import fit_normals
from dualreg_cy.core.threads import for_each, run_with_team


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


def test_results_come_in_order_and_the_first_error_is_the_one_raised():
    assert for_each(str.upper, "ab", 2) == ["A", "B"]
    with pytest.raises(ZeroDivisionError):
        for_each(lambda call: call(), [lambda: 1 / 0, lambda: [][0]], 2)


def test_calls_within_calls_all_run_once_though_there_are_more_than_a_team_can_offer():
    def leaves(depth):
        return sum(for_each(leaves, [depth - 1] * 2, 4)) if depth else 1

    assert run_with_team(lambda: leaves(11), 4) == 2**11


@pytest.mark.skipif(not simd.has_openmp, reason="this build has no second thread")
def test_a_team_whose_helper_is_held_up_goes_on_without_it():
    points = np.random.default_rng(0).random((30_000, 3), np.float32)
    held, done = threading.Event(), threading.Event()

    def hold():
        held.set()
        return done.wait(60)

    def work():
        assert held.wait(60)
        normals = fit_normals(PointIndex(points, 2), 1, 12, 2)[0]
        done.set()
        return normals

    normals, was_released = for_each(lambda call: call(), (work, hold), 2)
    assert was_released
    np.testing.assert_array_equal(normals, fit_normals(PointIndex(points, 1), 1, 12, 1)[0])


def test_the_leading_call_stays_on_the_callers_thread_and_raises_there():
    assert run_with_team(threading.get_ident, 3) == threading.get_ident()
    with pytest.raises(KeyError):
        run_with_team(lambda: {}[0], 3)
