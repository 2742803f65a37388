from pathlib import Path

import numpy as np
import pytest

from dualreg_cy import InputError
from dualreg_cy.core.geometry import move
from dualreg_cy.simulation.scanner import station
from dualreg_cy.survey.control.lists import PointList
from dualreg_cy.survey.control.marks import Mark, Point
from dualreg_cy.survey.control.readings import GroupPoints, match_list


def matched(targets, listed):
    names, places = [f"P{n}" for n in range(len(listed))], move(listed, station([1000, 5000, 100], 33))
    control = PointList(Path("list.csv"), names, [], places, np.full(places.shape, np.nan), "named", None, [])
    seen = GroupPoints([Point([Mark(0, "sphere", place, np.eye(3))]) for place in targets], targets, 0.002, False)
    return match_list(control, None, seen, set(), True)[1].pairs


def scattered(count, seed):
    return np.random.default_rng(seed).uniform(0, [80, 30, 3], (count, 3))


def test_spare_targets_and_unseen_points_do_not_mislead():
    targets = scattered(30, 0)
    assert matched(targets, np.vstack([targets[20:26], scattered(10, 1)])) == {n: 20 + n for n in range(6)}


def test_a_pattern_that_fits_twice_is_taken_neither_way():
    half = scattered(3, 2)
    targets = np.vstack([half, half * [-1, -1, 1]])
    with pytest.raises(InputError, match=r"in two ways.*180°.*--picks"):
        matched(targets, targets)


@pytest.mark.parametrize("seed", range(3, 8))
def test_another_sites_list_fits_nothing(seed):
    with pytest.raises(InputError, match="Is it this site's list"):
        matched(scattered(20, 0), scattered(16, seed))
