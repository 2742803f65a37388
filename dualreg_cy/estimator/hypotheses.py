"""Poses from several distinct consensus sets, since a cluster of outliers may outnumber the inliers."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy._kernels.consensus import consensus_sets, distinct_sets
from dualreg_cy.core.geometry import Floats, leverage, singles

from .table import MIN_ANCHORS, MatchTable

MIRRORED_SHARE = 1 / 16  # of the hypotheses: a mirrored scan's true match is always among the very largest sets
SAME_POSE_LENGTHS = 3  # a set repeats an earlier one if that one's pose fits most of it within this many τ
MAX_MEMBERS = 128  # sampled from a larger set; a rough pose is all that is needed, and the cost is quadratic
MIRROR_RATIO = 0.9  # a set whose reflection fits barely better may be true, and is worth scoring as a rotation
FIRST_DRAWS = 32
PLENTY_OF_HITS = 30  # draws expected to have fallen in the largest set, after which others of its size are known too


@dataclass(frozen=True)
class Consistency:
    """The tolerances within which two matches count as consistent."""

    length: float  # τ
    tangent: float  # ν, which grows by tangent_slope with distance, since normals are noisy
    tangent_slope: float
    angle_deg: float
    oriented: bool
    level: bool


def pose_hypotheses(
    table: MatchTable, tests: Consistency, draws: int, most: int, seed: int, threads: int
) -> tuple[Floats, Floats]:
    """Returns the poses of the heaviest distinct consensus sets, a few reflections too, and a source point of each."""
    if table.count < MIN_ANCHORS:
        return np.empty((0, 4, 4)), np.empty((0, 3))
    seeds = np.random.default_rng(seed).permutation(table.count)[:draws].astype(np.int32)

    def draw(count: int) -> tuple[np.ndarray, ...]:
        return consensus_sets(
            table.rows,
            seeds[:count],
            threads,
            length=tests.length,
            tangent=tests.tangent,
            tangent_slope=tests.tangent_slope,
            angle_cos=np.cos(np.radians(tests.angle_deg)),
            oriented=tests.oriented,
            level=tests.level,
            max_members=MAX_MEMBERS,
            mirror_ratio=MIRROR_RATIO,
        )

    largest = draw(FIRST_DRAWS)[2].max(initial=1)
    offsets, members, sizes, mirrored, poses = draw(max(FIRST_DRAWS, int(PLENTY_OF_HITS * table.count / largest)))
    # Ground on ground makes large sets at any heading, so members count by how rare their direction of surface is.
    running = np.concatenate([[0], np.cumsum(leverage(singles(table.rows[6:9, : table.count].T))[members])])
    worth = np.diff(running[offsets]) * sizes / np.maximum(np.diff(offsets), 1)
    ranking = np.flatnonzero(sizes >= MIN_ANCHORS)
    ranking = ranking[np.argsort(-worth[ranking], kind="stable")]
    chosen = np.concatenate(
        [
            distinct_sets(
                table.rows, offsets, members, poses, ranking[kind[ranking]], SAME_POSE_LENGTHS * tests.length, count
            )
            for kind, count in ((~mirrored, most), (mirrored, max(2, int(MIRRORED_SHARE * most))))
        ]
    )
    middles = members[(offsets[chosen] + offsets[chosen + 1]) // 2]
    return poses[chosen], table.sources(middles).astype(np.float64)
