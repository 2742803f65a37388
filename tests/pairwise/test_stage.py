"""The register stage's keywords: fine alignment alone, and the user's own matches."""

import numpy as np
import pytest

from benchmarks.datasets import true_poses
from dualreg_cy import InputError, Matches
from dualreg_cy.core.geometry import move, translation
from dualreg_cy.core.options import PairOptions
from dualreg_cy.features.stages import choose_pair_scales, downsample, features, normals
from dualreg_cy.pairwise.register import register
from dualreg_cy.simulation.scanner import station
from tests.support import DATA, assert_pose, errors, needs_data
from tests.support import loaded as load

ON_MAP = translation([500_000, 5_400_000, 200])


def stage_of(source, target):
    """The register stage on two prepared clouds, as a function of its other arguments."""
    loaded = load(source), load(target)
    scales = choose_pair_scales(loaded[0].facts, loaded[1].facts, None)
    scans = [features(normals(downsample(one, scales), 1), True, 1) for one in loaded]

    def stage(initial=None, settings=None, **keywords):
        return register(*scans, loaded, PairOptions(**settings or {}), initial, 1, **keywords)

    return stage


@pytest.fixture(scope="module")
def pair(town_pair):
    """The stage, the source's points and the truth. The target lies on a map."""
    source, target, truth = town_pair
    return stage_of(source, move(target, ON_MAP)), source, ON_MAP @ truth


@pytest.fixture
def features_propose_nothing(monkeypatch):
    monkeypatch.setattr(
        "dualreg_cy.pairwise.search.poses_from_features", lambda *_: (np.empty((0, 4, 4)), np.empty((0, 3)))
    )


def matches_at(source, pose, count, wrong=0):
    rng = np.random.default_rng(0)
    points = rng.choice(source[np.linalg.norm(source, axis=1) > 6], count + wrong, replace=False)
    partners = move(points, pose) + rng.normal(0, 0.03, points.shape)
    partners[count:] = np.roll(partners[count:], 1, axis=0)
    return Matches(points, partners)


def test_fine_alignment_alone_corrects_a_rough_pose(pair):
    stage, source, truth = pair
    found = stage(truth @ station([0.5, -0.4, 0.2], 3), search=False)
    assert (found.verdict, found.reasons) == ("good", [])
    assert_pose(found.transform, truth, source, 0.01, 0.002)


@pytest.mark.parametrize(("shift", "heading_deg"), [(0, 90), (0, 180), (12, 0), (5, 40)])
def test_fine_alignment_alone_stays_near_a_wrong_start_and_does_not_call_it_good(pair, shift, heading_deg):
    stage, source, truth = pair
    start = truth @ station([shift, 0, 0], heading_deg)
    found = stage(start, search=False)
    assert found.verdict != "good"
    assert np.less(errors(found.transform, start, source), [20, 5]).all()
    assert stage(start).verdict == "good"


def test_fine_alignment_alone_fails_where_the_scans_do_not_meet(pair):
    assert pair[0](search=False).verdict == "failed"


def test_fine_alignment_alone_obeys_max_move(pair):
    stage, _, truth = pair
    found = stage(truth @ translation([0.5, 0, 0]), {"max_move": 0.1}, search=False)
    assert found.verdict == "failed"
    assert "--max-move" in found.reasons[0]


@pytest.mark.parametrize(("count", "wrong"), [(4, 0), (40, 400)])
def test_the_users_matches_give_a_pose_that_the_features_miss(pair, features_propose_nothing, count, wrong):
    stage, source, truth = pair
    assert stage().verdict != "good"
    found = stage(matches=matches_at(source, truth, count, wrong))
    assert found.verdict == "good"
    assert_pose(found.transform, truth, source, 0.01, 0.002)


def test_matches_that_agree_on_a_wrong_pose_do_not_beat_the_true_one(pair):
    stage, source, truth = pair
    found = stage(matches=matches_at(source, truth @ station([3, 0, 0], 90), 2000))
    assert found.verdict == "good"
    assert_pose(found.transform, truth, source, 0.01, 0.002)


def test_matches_that_agree_on_a_wrong_pose_do_not_make_it_good(pair, features_propose_nothing):
    stage, source, truth = pair
    assert stage(matches=matches_at(source, truth @ station([3, 0, 0], 90), 2000)).verdict != "good"


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"matches": (np.eye(3), np.eye(3))}, "expected Matches"),
        ({"matches": Matches(np.eye(3)[:2], np.eye(3)[:2])}, "at least 3"),
        ({"matches": Matches(np.eye(3), np.eye(3)), "search": False}, "matches: it needs the search"),
        ({"settings": {"scale": True}, "search": False}, "scale: it needs the search"),
    ],
)
def test_keywords_that_cannot_work_are_refused(pair, keywords, message):
    with pytest.raises(InputError, match=message):
        pair[0](**keywords)


@needs_data
def test_fine_alignment_alone_does_not_call_the_next_tree_of_a_row_good():
    poses = {path.name: (path, pose) for path, pose in true_poses(DATA / "hard/orchard").items()}
    (source, ours), (target, theirs) = poses["s38.laz"], poses["s37.laz"]
    stage, truth = stage_of(source, target), np.linalg.inv(theirs) @ ours
    for shift in ([3, 0, 0], [-3, 0, 0], [0, 3, 0], [0, -3, 0]):
        assert stage(truth @ translation(shift), search=False).verdict != "good"
