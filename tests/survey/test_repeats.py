"""Only a repeat that fits about as closely as a scan's own place gives that place a rival."""

from types import SimpleNamespace

import numpy as np
import pytest

from dualreg_cy.core.geometry import translation
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict
from dualreg_cy.pairwise.score.odds import Odds
from dualreg_cy.survey.linking.links import Link
from dualreg_cy.survey.linking.repeats import Repeats
from dualreg_cy.survey.linking.tolerances import Tolerances
from dualreg_cy.survey.linking.unplaced import why_unplaced

BAY = translation([6, 0, 0])
POSES = np.array([np.eye(4), translation([0, 3, 0])])


@pytest.mark.parametrize(
    ("repeat_rmse", "own_rmse", "counts"),
    [(0.003, 0.001, True), (0.03, 0.001, False), (0.03, 0.02, True), (0.009, 1e-5, True), (None, 0.001, True)],
)
def test_a_rough_repeat_is_no_rival_to_a_close_fit(repeat_rmse, own_rmse, counts):
    fit = SimpleNamespace(pose=BAY @ POSES[1], centre=np.zeros(3), radius=1.0)
    link = Link(1, 0, "quick", SimpleNamespace(rmse=repeat_rmse), fit, SimpleNamespace(score=9.0, support=14.0))
    repeats = Repeats([link], Tolerances(voxel=0.3, noise=0.002)).near(0, POSES, np.zeros(2, int), own_rmse)
    assert {round(motion[0, 3], 6) for motion in repeats} == ({6, -6} if counts else set())


@pytest.mark.parametrize(
    ("suspects", "share", "words"),
    [({3}, 0.0, "left out too"), ({3}, 0.05, "5.0% of the surfaces"), (set(), 0.05, "5.0% of the surfaces")],
)
def test_a_scan_that_nothing_contradicts_is_not_said_to_stand_in_empty_space(suspects, share, words):
    layout = SimpleNamespace(too_far=set(), limit=None, suspects=suspects, fits=lambda _: True)
    place = SimpleNamespace(odds=Odds(14.0, FreeSpaceConflict(np.full(2, share), (True, True), 0.001, 0.02)))
    described = SimpleNamespace(beside="a.laz", station=np.zeros(3))
    assert words in why_unplaced(layout, [place], [described], [], 3)
