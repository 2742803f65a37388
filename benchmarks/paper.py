"""`estimate` on the published protocol: recall on every pair, the ablations, and speed against Open3D's RANSAC."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy import estimate
from dualreg_cy.core.geometry import lengths, move
from dualreg_cy.estimator.one_point import one_point_filter
from dualreg_cy.estimator.settings import estimator_settings
from dualreg_cy.estimator.table import MatchTable
from dualreg_cy.estimator.three_point import three_point_refine

from .datasets import FRAGMENT_SETS, Pair, pairs_of, points_of
from .peers import open3d_ransac, run_peer
from .published_matches import described, published_matches
from .tables import on_all_cores, print_table, run_parts, timed

THRESHOLD_M = 0.1
SOLVER_VARIANTS: dict[str, dict[str, Any]] = {
    "no fast filter": {"fast_filter": False},
    "no refinement": {"refinement": False},
    "no dual-space step": {"dual_space": False},
    "no anchors": {"anchors": False},
    "no geometry": {"geometry": False},
    "patch-wise proxies": {"patchwise": True},
    "whole": {},
}
FILTER_VARIANTS: dict[str, dict[str, Any]] = {
    "D_L alone": {"normal_test": "none", "symmetry_check": False, "refinement": False},
    "D_L and D_N": {"symmetry_check": False, "refinement": False},
    "D_L, D_N and symmetry": {"refinement": False},
    "the same, angular test for D_N": {"normal_test": "angular", "refinement": False},
    "with uniform refinement": {"weighted_sampling": False},
    "whole": {},
}


def outcomes(job: tuple[Pair, list[dict[str, Any]]]) -> list[list[float]]:
    """For each set of arguments: success, RE, TE, RMSE over the source's points, and seconds on one thread."""
    pair, variants = job
    source, target, matches = points_of(pair.source), points_of(pair.target), published_matches(pair, threads=1)
    rows = []
    for arguments in variants:
        found, seconds = timed(estimate, source, target, matches, threads=1, **arguments)
        rmse = np.sqrt((lengths(move(source[::20], found.transform) - move(source[::20], pair.truth)) ** 2).mean())
        rows.append([pair.is_right(found.transform), *pair.errors(found.transform), rmse, seconds])
    return rows


def summary(rows: np.ndarray) -> list[str]:
    degrees, metres, rmse = rows[rows[:, 0] > 0, 1:4].mean(axis=0)
    return [f"{100 * rows[:, 0].mean():.2f} %", f"{degrees:.2f}°", f"{100 * metres:.2f} cm", f"{100 * rmse:.2f} cm"]


def recall(every: int = 1) -> None:
    rows = []
    for name in FRAGMENT_SETS:
        variants = [{"preset": name.lower()}, {"inlier_threshold": THRESHOLD_M}]
        found = np.array(on_all_cores(outcomes, [(pair, variants) for pair in pairs_of(name, every)]))
        rows += [[name, len(found), label, *summary(found[:, i])] for i, label in enumerate(("preset", "no preset"))]
    print_table("`estimate` on the published matches", ["set", "pairs", "", "recall", "RE", "TE", "RMSE"], rows)


def inlier_shares(pair: Pair) -> list[float]:
    matches = published_matches(pair, threads=1)
    table = MatchTable.from_pairs(
        matches.source_points, matches.target_points, matches.source_normals, matches.target_normals
    )
    right, shares = table.fitting(pair.truth, THRESHOLD_M), []
    for switches in FILTER_VARIANTS.values():
        settings = estimator_settings("3dlomatch", **switches)
        anchors = three_point_refine(table, one_point_filter(table, settings, 0, 1), settings, 0)
        shares.append(np.isin(anchors.ids, right).mean() if anchors else 0)
    return shares


def ablations(every: int = 10) -> None:
    pairs = pairs_of("3DLoMatch", every)
    variants = [{"preset": "3dlomatch", **switches} for switches in SOLVER_VARIANTS.values()]
    found = np.array(on_all_cores(outcomes, [(pair, variants) for pair in pairs]))
    rows = [
        [label, *summary(found[:, i]), f"{found[:, i, 4].mean() / found[:, -1, 4].mean():.2f}"]
        for i, label in enumerate(SOLVER_VARIANTS)
    ]
    print_table(
        f"Ablation of the stages, {len(pairs)} pairs of 3DLoMatch",
        ["variant", "recall", "RE", "TE", "RMSE", "relative time"],
        rows,
    )
    shares = np.mean(on_all_cores(inlier_shares, pairs), axis=0)
    rows = [[label, f"{100 * share:.1f} %"] for label, share in zip(FILTER_VARIANTS, shares, strict=True)]
    print_table("Ablation of the filter, same pairs", ["variant", "true inliers in the filtered set"], rows)


def speed(every: int = 25) -> None:
    rows = []
    for name in FRAGMENT_SETS:
        found = []
        for pair in pairs_of(name, every):
            matches, targets = published_matches(pair), described(pair.target)["points"]
            ids = KDTree(targets).query(matches.target_points)[1]
            clouds = points_of(pair.source), points_of(pair.target)
            theirs, their_seconds = run_peer(open3d_ransac, matches.source_points, targets, ids, THRESHOLD_M)
            ours, seconds = timed(estimate, *clouds, matches, preset=name.lower())
            stages = [ours.seconds.get(stage, 0) for stage in ("filter", "refine", "solve")]
            found.append([*stages, seconds, their_seconds, pair.is_right(ours.transform), pair.is_right(theirs)])
        means = np.mean(found, axis=0)
        rows.append(
            [
                name,
                len(found),
                *(f"{1000 * t:.1f}" for t in means[:5]),
                f"{means[4] / means[3]:.1f}×",
                f"{means[5]:.0%} / {means[6]:.0%}",
            ]
        )
    header = ["set", "pairs", "filter", "refine", "dual space", "all", "Open3D", "ratio", "recall, ours / theirs"]
    print_table("`estimate` with a preset against Open3D's RANSAC, mean ms", header, rows)


if __name__ == "__main__":
    run_parts(recall, ablations, speed)
