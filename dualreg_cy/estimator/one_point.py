"""One-point RANSAC: the fast filter (the paper's algorithm 1)."""

import numpy as np

from dualreg_cy._kernels.consensus import consensus_sets
from dualreg_cy._kernels.rigid import fit_pose
from dualreg_cy.core.geometry import Floats, Ids

from .settings import EstimatorSettings
from .table import MatchTable

# Draws are computed in parallel batches and folded in order. Batches start small, as easy input stops within a few.
FIRST_BATCH = 8
LARGEST_BATCH = 128
DWARFING_RATIO = 3
MIN_FITTING_SHARE = 0.9


def one_point_filter(table: MatchTable, settings: EstimatorSettings, seed: int, threads: int) -> Ids:
    """Returns the matches of the consensus set with the highest total confidence score."""
    if not settings.fast_filter:
        return np.arange(table.count, dtype=np.int32)
    members, counts, sizes, mirrored = _draw_sets(table, settings, seed, threads)
    draw_of = np.repeat(np.arange(len(counts)), counts)
    largest_before = np.maximum.accumulate(np.r_[1, sizes[:-1]])
    reliable = sizes > settings.reliable_share * largest_before
    scores = np.bincount(members[reliable[draw_of]], minlength=table.count)
    totals = np.bincount(draw_of, scores[members], minlength=len(counts)) * (sizes / np.maximum(counts, 1))
    best = members[draw_of == totals.argmax()]
    # Noise can make a flat set look mirrored. One that dwarfs the winner, and that a rotation fits, is not.
    if len(mirrored) > DWARFING_RATIO * len(best):
        fitting = table.fitting(fit_pose(table.rows, mirrored), settings.inlier_threshold)
        return mirrored if np.isin(mirrored, fitting).mean() > MIN_FITTING_SHARE else best
    return best


def draws_needed(inlier_share: Floats, confidence: float) -> Floats:
    return np.ceil(np.log1p(-confidence) / np.log1p(-np.minimum(inlier_share, 1 - 1e-12)))


def _draw_sets(table: MatchTable, settings: EstimatorSettings, seed: int, threads: int) -> tuple[Ids, Ids, Floats, Ids]:
    """Draws consensus sets until the stopping rule is met.

    Returns their members end to end, their counts, their sizes before sampling, and the largest mirrored set.
    """
    count = min(table.count, settings.max_one_point_draws)
    seeds = np.random.default_rng(seed).choice(table.count, count, replace=False).astype(np.int32)
    batches, done, largest = [], 0, 1.0
    largest_mirrored: Ids = seeds[:0]
    while done < len(seeds):
        still_needed = int(draws_needed(np.array(largest / table.count), settings.confidence)) - done
        offsets, members, sizes, mirrored, _ = consensus_sets(
            table.rows,
            seeds[done : done + min(max(done, FIRST_BATCH), LARGEST_BATCH, still_needed)],
            threads,
            length=settings.length_tolerance,
            tangent=settings.tangent_tolerance if settings.normal_test == "tangential" else np.inf,
            angle_cos=np.cos(np.radians(settings.angle_tolerance_deg)) if settings.normal_test == "angular" else -2,
        )
        dropped = np.diff(offsets) * (mirrored & settings.symmetry_check)
        if dropped[worst := dropped.argmax()] > len(largest_mirrored):
            largest_mirrored = members[offsets[worst] : offsets[worst + 1]]
        sizes[dropped > 0] = 0
        so_far = np.maximum(largest, np.maximum.accumulate(sizes))
        enough = done + np.arange(1, len(sizes) + 1) >= draws_needed(so_far / table.count, settings.confidence)
        used = int(enough.argmax()) + 1 if enough.any() else len(sizes)
        counts = np.diff(offsets[: used + 1])
        kept = sizes[:used] > 0
        batches.append((members[: offsets[used]][np.repeat(kept, counts)], counts * kept, sizes[:used]))
        done, largest = done + used, so_far[used - 1]
        if enough.any():
            break
    members, counts, sizes = (np.concatenate(part) for part in zip(*batches, strict=True))
    return members, counts, sizes, largest_mirrored
