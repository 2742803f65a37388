"""What differs between two scans at a pose: how much, and where."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats, evenly, move
from dualreg_cy.features.scan import OrientedScan

from .hypotheses.hypothesis import Hypothesis
from .score.free_space import free_space_margin

MAX_PLACES = 4000


@dataclass(frozen=True)
class Change:
    share: float  # of what both scans cover
    places: Floats  # (N, 3), in the target's frame


def change_between(
    source: OrientedScan, target: OrientedScan, hypothesis: Hypothesis, pose: Floats, noise: float
) -> Change | None:
    """Finds heights that differ on terrain, and else surfaces in free space. Returns None if no scanner is known."""
    if terrain := hypothesis.terrain:
        return Change(terrain.overlay.changed_share, terrain.changed[evenly(len(terrain.changed), MAX_PLACES)])
    assert source.view and target.view
    margin, places, compared = free_space_margin(noise, source.scales.voxel), [], 0
    sides = (source.view, target.view, pose, pose), (target.view, source.view, np.linalg.inv(pose), np.eye(4))
    for own, other, onto_other, onto_target in sides:
        if other.is_evident:
            places.append(move(own.probes[other.sees_through(own.probes, onto_other, margin)], onto_target))
            compared += other.count(own.probes, onto_other[None], margin).sum()
    if not compared:
        return None
    changed = np.concatenate(places)
    return Change(float(len(changed) / compared), changed[evenly(len(changed), MAX_PLACES)])
