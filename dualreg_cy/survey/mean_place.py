"""Where a block of georeferenced scans lies on average, so that it does not take the error of any one of them."""

import numpy as np
from scipy.spatial.transform import Rotation

from dualreg_cy.core.geometry import Floats, lengths, move, translation

MIN_VARIANCE = 1e-18
REWEIGHTINGS = 5


def mean_correction(corrections: Floats, samples: list[Floats], max_gap: float) -> Floats:
    """Averages rigid motions, each of which takes the block to where one scan's file has that scan.

    `samples` are points of each scan in the block. Only the largest set whose motions agree to `max_gap` counts,
    since a file that is far off is not slightly wrong. Of equal sets, the first scan's is taken.
    """
    gaps = [
        [lengths(move(points, one - own)).mean() for own, points in zip(corrections, samples, strict=True)]
        for one in corrections
    ]
    agrees = np.array(gaps) < max_gap
    typical = corrections[best := int(agrees.sum(axis=1).argmax())]
    if len(chosen := np.flatnonzero(agrees[best])) == 1:
        return typical
    rests = corrections[chosen] @ np.linalg.inv(typical)
    centres = move(np.array([samples[scan].mean(axis=0) for scan in chosen]), typical)
    shifts = np.array([move(centre, rest) for centre, rest in zip(centres, rests, strict=True)]) - centres
    middle, mean = centres.mean(axis=0), np.eye(4)
    turn = _mean_turn(
        Rotation.from_matrix(rests[:, :3, :3]).as_rotvec(), centres - middle, shifts - shifts.mean(axis=0)
    )
    mean[:3, :3] = Rotation.from_rotvec(turn).as_matrix()
    return translation(middle + shifts.mean(axis=0)) @ mean @ translation(-middle) @ typical


def _mean_turn(turns: Floats, arms: Floats, shifts: Floats) -> Floats:
    """Weighs the scans' own orientations against their layout, each by its scatter.

    So levelled scans stay level whatever their heights' errors, and good positions overrule a poor compass.
    """
    rows = np.cross(np.eye(3)[:, None], arms).reshape(3, -1)  # how the scans' centres move with each turn
    turn, weights = turns.mean(axis=0), len(turns) / (turns.var(axis=0, ddof=1) + MIN_VARIANCE)
    for _ in range(REWEIGHTINGS):
        variance = ((turn @ rows - shifts.ravel()) ** 2).sum() / (shifts.size - 3) + MIN_VARIANCE
        information = np.diag(weights) + rows @ rows.T / variance
        turn = np.linalg.lstsq(information, weights * turns.mean(axis=0) + rows @ shifts.ravel() / variance, rcond=0)[0]
    return turn
