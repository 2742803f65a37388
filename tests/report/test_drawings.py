import numpy as np
import pytest

from dualreg_cy.report.changes import changes_since
from dualreg_cy.report.mentions import pieces_of
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.report.slice_drawings import slice_drawing
from dualreg_cy.report.slices import slices_of
from dualreg_cy.report.storeys import storeys_of
from tests.support import ROOT


def corner(seed):
    """A floor and two walls, with 1 mm of noise."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 4, (3, 20_000, 3))
    for axis in range(3):
        points[axis, :, axis] = rng.normal(0, 0.001, 20_000)
    return rng.permutation(points.reshape(-1, 3))


def test_profiles_show_a_slip_of_5_mm_on_the_one_wall_that_has_it():
    slices = slices_of(corner(0) + np.array([0.005, 0, 0]), corner(1), 0.2)
    worst, *others = sorted(slices.profiles, key=lambda profile: -abs(profile.gap))
    assert (abs(worst.gap), worst.place[0]) == pytest.approx((0.005, 0), abs=0.001)
    assert [abs(profile.gap) < 0.001 for profile in others] == [True, True]
    assert max(abs(np.diff(one.middles)[0]) for one in slice_drawing(slices, True).profiles) > 50  # pixels


def test_scans_that_share_nothing_still_get_a_cut():
    drawing = slice_drawing(slices_of(corner(0) + np.array([30, 0, 0]), corner(1), 0.2), True)
    assert (drawing.profiles, all(drawing.paths)) == ([], True)


def test_floors_get_a_plan_each_but_stairs_and_slopes_do_not():
    floors = [(x, 0, 1.5 + 3.2 * floor) for floor in range(3) for x in range(0, 20, 4)]
    assert storeys_of(np.array([*floors, (22, 0, 2.7), (22, 0, 6.9)])).tolist() == [0] * 5 + [1] * 5 + [2] * 5 + [0, 2]
    assert not storeys_of(np.array([(x, 0, 0.2 * x) for x in range(0, 200, 10)])).any()


def test_a_numbered_point_is_not_found_in_a_figure():
    pieces = pieces_of("The point 2 is off by 2 mm, or 2.5 mm at 12.", {"2": "point-0"})
    assert [anchor for _, anchor in pieces] == [None, "point-0", None]


def test_a_job_says_what_is_new():
    last = SurveyReport.model_validate_json((ROOT / "tests/released/3788538/site/registered/report.json").read_text())
    assert changes_since(last, last) == ["Nothing is new, and no station moved."]
    report = last.model_copy(deep=True)
    report.scans[0].station[2] += 0.012
    report.scans[1] = report.scans[1].model_copy(update={"name": "other.laz"})
    assert changes_since(last, report.model_copy(update={"length_unit": "metre"})) == [
        "New: other.laz.",
        "No longer in the survey: station_2.laz.",
        "1 earlier station moved, station_1.laz the most, by 12.0 mm.",
    ]
