"""The order of capture as a prior. It picks among places that fit equally well, and never overrules the geometry."""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dualreg_cy.core.geometry import Floats, Ids, lengths, move

from .layout import Layout

Sequences = Sequence[Sequence[int]]  # of scans, each in the order of capture

PAIRED_STEPS = 2  # each scan is tried with this many that follow it
MIN_KNOWN_STEPS = 4  # between placed scans; fewer say nothing of how this operator moves
STEP_TAIL_POWER = 3  # operators jump, so the odds of a long step fall only as this power of its length
MIN_PRIOR_ODDS = 12
MAX_OVERRULED_LEAD = 1.0  # of another place; less than this is chance


def following_pairs(sequences: Sequences) -> set[tuple[int, int]]:
    return {
        (min(pair), max(pair))
        for scans in sequences
        for step in range(1, PAIRED_STEPS + 1)
        for pair in zip(scans, scans[step:], strict=False)
    }


def resting_on(layout: Layout, guessed: Collection[int]) -> set[int]:
    """Held scans whose place was once guessed, and the scans that are tied to the other held ones only through them."""
    parts = DisjointSet(range(len(layout.groups)))
    for link in layout.ties:
        if link.source not in guessed and link.target not in guessed:
            parts.merge(link.source, link.target)
    sure = {parts[scan] for scan in layout.held if scan not in guessed}
    return (
        {scan for scan in layout.members(layout.main_group).tolist() if parts[scan] not in sure} if guessed else set()
    )


def place_by_order(layout: Layout, sequences: Sequences, guessed: Collection[int]) -> set[int]:
    """Joins the scans that only the order can place, and returns them. `guessed` scans were so placed before."""
    main, picked = np.setdiff1d(layout.members(layout.main_group), list(guessed)).astype(int), set[int]()
    # A scan that the order alone has placed is no evidence, so that one wrong pick cannot draw others after it.
    known = dict(zip(main.tolist(), layout.judge.stations(layout.poses, main), strict=True))
    steps = [lengths(known[a] - known[b]) for own in sequences for a, b in pairwise(own) if {a, b} <= known.keys()]
    if len(steps) < MIN_KNOWN_STEPS:
        return picked
    typical = max(float(np.median(steps)), layout.tolerances.voxel)
    for run in _runs_apart(layout, sequences):
        if not _is_between_known(set(run.tolist()), known.keys(), sequences):
            continue
        places = layout.all_places(run, int(layout.groups[main[0]]))
        if len(tied := layout.in_contention(places)) < 2 or layout.may_be_look_alike(places):
            continue
        stations = layout.judge.stations(layout.poses, run)
        priors = np.array(
            [
                _prior(dict(zip(run.tolist(), move(stations, one.motion), strict=True)), known, sequences, typical)
                for one in tied
            ]
        )
        best = tied[priors.argmax()]
        is_allowed = layout.fits(best) and tied[0].odds.lead_over(best.odds) < MAX_OVERRULED_LEAD
        if is_allowed and priors.max() > MIN_PRIOR_ODDS * np.sort(priors)[-2]:
            layout.detach(run)
            layout.join(run, int(layout.groups[main[0]]), best)
            picked.update(run.tolist())
    return picked


def _runs_apart(layout: Layout, sequences: Sequences) -> list[Ids]:
    """Unplaced scans that follow each other and tie to each other. Other ties may only be between look-alikes."""
    following, runs = following_pairs(sequences), DisjointSet(scan for own in sequences for scan in own)
    for link in layout.ties:
        if (link.source, link.target) in following:
            runs.merge(link.source, link.target)
    main = layout.main_group
    return [np.array(sorted(run)) for run in runs.subsets() if layout.groups[min(run)] != main]


def _is_between_known(run: set[int], known: Collection[int], sequences: Sequences) -> bool:
    """Beside an unplaced scan, the run's true place may be one that is not on offer."""
    steps = [{a, b} - run for scans in sequences for a, b in pairwise(scans) if (a in run) != (b in run)]
    return all(other in known for (other,) in steps)


def _prior(stations: dict[int, Floats], known: dict[int, Floats], sequences: Sequences, typical: float) -> float:
    """From the steps into and out of a run."""
    prior, places = 1.0, known | stations
    for scan, following in (step for scans in sequences for step in pairwise(scans)):
        if (scan in stations) != (following in stations):
            prior *= (1 + float(lengths(places[scan] - places[following]) / typical) ** 2) ** (-STEP_TAIL_POWER / 2)
    return prior
