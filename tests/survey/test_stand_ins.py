"""Which neighbours may vouch for a scan's place against a look-alike."""

from types import SimpleNamespace

import numpy as np
import pytest

from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict
from dualreg_cy.survey.linking.stand_ins import _has_stand_in

SCAN, ROOM, LOOK_ALIKE = 3, [4, 5], 6
CORRIDOR = [(0, 1), (1, 2), (2, SCAN), (SCAN, 4), (4, 5)]


def look(moving, staying, *_):
    """Only the scans in the room can tell the two corridor scans apart."""
    is_noticed = moving[0] == LOOK_ALIKE and np.isin(ROOM, staying).any()
    return (FreeSpaceConflict(np.full(2, 0.05 if is_noticed else 0.0), (True, True), 0.001, 0.02),)


@pytest.mark.parametrize(
    ("joins", "held", "expected"),
    [
        (CORRIDOR, [], True),
        ([(0, 1), (1, 2), (2, SCAN), (2, 4), (4, 5)], [], False),
        (CORRIDOR, [5], False),
    ],
)
def test_a_room_that_hangs_on_a_scan_does_not_vouch_for_it(joins, held, expected):
    count = LOOK_ALIKE + 1
    layout = SimpleNamespace(
        groups=np.where(np.arange(count) < LOOK_ALIKE, 0, np.arange(count)),
        members=lambda _: np.arange(LOOK_ALIKE),
        poses=np.tile(np.eye(4), (count, 1, 1)),
        tree=[SimpleNamespace(source=source, target=target) for source, target in joins],
        held=dict.fromkeys(held),
        ways=SimpleNamespace(from_scan=lambda _: np.zeros(count)),
        judge=SimpleNamespace(look=look),
        tolerances=None,
    )
    link = SimpleNamespace(odds=SimpleNamespace(score=9), other_end=lambda _: LOOK_ALIKE, pose_from=lambda _: np.eye(4))
    assert _has_stand_in(layout, SCAN, [link]) is expected
