import pytest

from dualreg_cy.core.threads import for_both


@pytest.mark.parametrize(("threads", "sizes"), [(1, (5, 5)), (2, (5, 5)), (2, (1, 100)), (3, (5, 5))])
def test_every_later_step_runs_once_on_both_results(threads, sizes):
    steps = [lambda done, _, step=step: done.append(step) for step in "xy"]
    results = for_both(lambda name, _: [name], "ab", sizes, threads, then=steps)
    assert [sorted(done) for done in results] == [["a", "x", "y"], ["b", "x", "y"]]


@pytest.mark.parametrize("divisors", [(0, 1), (1, 0), (0, 0)])
def test_an_error_in_the_work_or_a_step_leaves_no_thread_waiting(divisors):
    with pytest.raises(ZeroDivisionError):
        for_both(lambda divisor, _: 1 / divisor, divisors, (5, 5), 2, then=[lambda *_: None])
    with pytest.raises(ZeroDivisionError):
        for_both(lambda divisor, _: divisor, divisors, (5, 5), 2, then=[lambda divisor, _: 1 / divisor])
