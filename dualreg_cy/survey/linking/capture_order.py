"""The order of capture as a prior. It picks among places that fit equally well, and never overrules the geometry."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths, move
from dualreg_cy.pairwise.odds import MIN_LEAD

from .layout import Layout
from .places import Place

Sequences = Sequence[Sequence[int]]  # of scans, each in the order of capture

PAIRED_STEPS = 2  # each scan is tried with this many that follow it
MIN_KNOWN_STEPS = 4  # between placed scans; fewer say nothing of how this operator moves
TYPICAL_STEP_QUANTILE = 0.5
STEP_TAIL_POWER = 3  # operators jump, so the odds of a long step fall only as this power of its length
MIN_PRIOR_ODDS = 12


def following_pairs(sequences: Sequences) -> set[tuple[int, int]]:
    return {
        (min(pair), max(pair))
        for scans in sequences
        for step in range(1, PAIRED_STEPS + 1)
        for pair in zip(scans, scans[step:], strict=False)
    }


def place_by_order(layout: Layout, sequences: Sequences) -> set[int]:
    """Joins the scans that only the order can place, and returns them."""
    main, picked = layout.members(layout.main_group), set[int]()
    # Only scans that the geometry has placed are evidence, so that one wrong pick cannot draw others after it.
    stations = dict(zip(main.tolist(), layout.judge.stations(layout.poses, main), strict=True))
    steps = [
        lengths(stations[a] - stations[b]) for own in sequences for a, b in pairwise(own) if {a, b} <= stations.keys()
    ]
    if len(steps) < MIN_KNOWN_STEPS:
        return picked
    typical = max(float(np.quantile(steps, TYPICAL_STEP_QUANTILE)), layout.tolerances.voxel)
    for scans in sequences:
        for turn, scan in enumerate(scans):
            if scan in stations or len(tied := _tied_places(layout, scan, int(layout.groups[main[0]]))) < 2:
                continue
            station = layout.judge.stations(layout.poses, np.array([scan]))[0]
            priors = np.array([_prior(move(station, one.motion), turn, scans, stations, typical) for one in tied])
            best = tied[priors.argmax()]
            if priors.max() > MIN_PRIOR_ODDS * np.sort(priors)[-2] and layout.fits(best):
                layout.take_out([scan])
                layout.join(np.array([scan]), int(layout.groups[main[0]]), best)
                picked.add(scan)
    return picked


def _tied_places(layout: Layout, scan: int, group: int) -> list[Place]:
    """None if even the best of them may be a look-alike of a place that was not scanned."""
    places = layout.all_places(np.array([scan]), group)
    if not places or layout.may_be_look_alike(places):
        return []
    return [place for place in places if place.odds.score > places[0].odds.score - MIN_LEAD]


def _prior(station: Floats, turn: int, scans: Sequence[int], stations: dict[int, Floats], typical: float) -> float:
    """From the distances to the nearest placed scan before it in the order, and the nearest after it."""
    prior = 1.0
    for side in (scans[:turn][::-1], scans[turn + 1 :]):
        if known := next(((steps, scan) for steps, scan in enumerate(side, 1) if scan in stations), None):
            distance = float(lengths(station - stations[known[1]]))
            prior *= (1 + (distance / (known[0] * typical)) ** 2) ** (-STEP_TAIL_POWER / 2)
    return prior
