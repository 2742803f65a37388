import pytest

from dualreg_cy.core.threads import SideBySide


@pytest.mark.parametrize(
    ("threads", "sizes", "each"), [(1, (5, 5), 1), (2, (5, 5), 1), (2, (1, 100), 2), (2, (0, 0), 2), (3, (5, 5), 3)]
)
def test_clouds_of_like_size_get_a_thread_each(threads, sizes, each):
    assert SideBySide(threads, *sizes)(lambda *given: given, "a", "b", 7) == (("a", 7, each), ("b", 7, each))


@pytest.mark.parametrize("divisors", [(0, 1), (1, 0), (0, 0)])
def test_an_error_on_either_side_is_raised(divisors):
    with pytest.raises(ZeroDivisionError):
        SideBySide(2, 5, 5)(lambda divisor, _: 1 / divisor, *divisors)
