"""Two rooms that could change places are detached, each as a whole."""

from types import SimpleNamespace

import numpy as np
import pytest

from dualreg_cy.core.geometry import translation
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict
from dualreg_cy.survey.linking.layout import Layout
from dualreg_cy.survey.linking.links import Link
from dualreg_cy.survey.linking.swaps import detach_swappable

CORRIDOR, LOWER, UPPER = [0, 1, 2, 3], [4, 5], [6, 7]
POSES = np.array(
    [translation([x, 0, z]) for x, z in [(4, 0), (8, 0), (8, 3), (4, 3), (0, 0), (-2, 0), (0, 3), (-2, 3)]]
)
JOINS = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (3, 6), (6, 7)]
STOREY = translation([0, 0, 3])


def link(source, target, poses=POSES, score=9.0, is_loose=False):
    fit = SimpleNamespace(pose=np.linalg.solve(poses[target], poses[source]), centre=np.zeros(3), radius=1.0)
    result = SimpleNamespace(others_can_confirm=True, is_loose=is_loose, noise=0.01)
    return Link(source, target, "quick", result, fit, SimpleNamespace(score=score, support=score + 1))


def joined(judge, held, fitting_above):
    layout, ties = Layout(judge, 8, {scan: POSES[scan] for scan in held}, 0.1, None), [link(*join) for join in JOINS]
    one_storey_up = np.array([STOREY @ pose if scan in LOWER else pose for scan, pose in enumerate(POSES)])
    layout.learn([*ties, *(link(3, scan, one_storey_up) for scan in fitting_above)])
    layout.groups[:], layout.tree = 0, set(ties)
    layout.adopt(POSES, ties)
    return layout


class Storeys:
    """A judge for which the lower room also fits one storey up. A room contradicts the other one when put on it."""

    def __init__(self, telling, **backing):
        self.telling, self.links = telling, [link(3, LOWER[0], **backing)]

    def one_storey_up(self, beside):
        return [SimpleNamespace(motion=STOREY, beside=beside, seen_share=0.9, links=self.links)]

    def places(self, moving, *_):
        return self.one_storey_up(UPPER[0]) if moving.tolist() == LOWER else []

    def spread_of(self, _, change):
        return np.linalg.norm(change[:3, 3])

    def look(self, moving, staying, poses, *_):
        has_moved = not np.allclose(poses[moving], POSES[moving])
        is_noticed = has_moved and (moving.tolist() in self.telling or np.isin(staying, LOWER + UPPER).any())
        return (FreeSpaceConflict(np.full(2, 0.05 if is_noticed else 0.0), (True, True), 0.001, 0.02),)


@pytest.mark.parametrize(
    ("telling", "held", "expected"),
    [
        ([], [], [CORRIDOR, LOWER, UPPER]),
        ([], [1], [CORRIDOR, LOWER, UPPER]),
        ([LOWER], [], [CORRIDOR + LOWER + UPPER]),
        ([UPPER], [], [CORRIDOR + LOWER + UPPER]),
        ([], [1, 7], [CORRIDOR + LOWER + UPPER]),
    ],
)
def test_rooms_stay_only_if_the_corridor_tells_them_apart_or_one_is_held(telling, held, expected):
    layout = joined(Storeys(telling), held, LOWER[:1])
    detach_swappable(layout)
    assert sorted(layout.members(group).tolist() for group in np.unique(layout.groups)) == expected
    assert layout.look_alikes == (
        dict.fromkeys(LOWER, UPPER) | dict.fromkeys(UPPER, LOWER) if len(expected) > 1 else {}
    )


@pytest.mark.parametrize("backing", [{"score": 4.0}, {"is_loose": True}])
def test_bare_ground_that_fits_anywhere_makes_no_two_parts_alike(backing):
    layout = joined(Storeys([], **backing), [], LOWER[:1])
    detach_swappable(layout)
    assert len(np.unique(layout.groups)) == 1


class Wings(Storeys):
    """Each scan of the lower wing fits one storey up, but the two together do not."""

    def places(self, moving, *_):
        upper = {(5,): 7, (4,): 6}.get(tuple(moving.tolist()))
        return self.one_storey_up(upper) if upper else []

    def look(self, *_):
        return (FreeSpaceConflict(np.zeros(2), (True, True), 0.001, 0.02),)


def test_a_swap_that_another_one_hides_is_found_too():
    layout = joined(Wings([]), [], LOWER)
    detach_swappable(layout)
    assert layout.members(layout.groups[0]).tolist() == CORRIDOR
