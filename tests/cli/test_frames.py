"""Units and reference systems from end to end, and what does not count as a check."""

import json
import shutil
from pathlib import Path

import laspy
import numpy as np
import pytest
from pyproj import Transformer

from dualreg_cy import Cloud, InputError, align, export, read_cloud, register
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import move
from tests.io.makers import e57_file, las_file, text_file

US_FOOT = 1200 / 3937
UTM, STATE_PLANE = np.array([500_000, 5_700_000, 100]), np.array([6.4e6, 1.8e6, 300])


@pytest.fixture
def scans(survey, tmp_path, monkeypatch):
    """Two scans in the town's frame, and the second in its own."""
    monkeypatch.chdir(tmp_path)
    first, second = (read_cloud(path).points for path in list(survey)[:2])
    poses = list(survey.values())
    return move(first, poses[0]), move(second, poses[1]), second


def test_a_stated_unit_and_crs_reach_the_outputs(scans):
    las_file("a.laz", scans[0] + UTM, crs=25832)
    text_file("b.csv", "X,Y,Z", 1000 * scans[2])
    assert main(["align", "a.laz", "b.csv", "-o", "mm", "--unit", "mm"]) == 0
    np.testing.assert_allclose(laspy.read("mm/b.laz").xyz, scans[1] + UTM, atol=0.03, rtol=0)
    las_file("c.laz", scans[0] + UTM)
    assert main(["register", "a.laz", "c.laz", "-o", "pair.laz", "--crs", "EPSG:25833"]) == 0
    assert main(["transform", "c.laz", "named.laz", "--crs", "EPSG:25833"]) == 0
    assert main(["align", "c.laz", "-o", "out", "--crs", "EPSG:25833"]) == 0
    assert {read_cloud(name).crs.to_epsg() for name in ("pair.laz", "named.laz", "out/c.laz")} == {25833}


def test_a_cloud_that_is_not_moved_takes_only_a_frame_that_it_can_be_in(scans, capsys):
    las_file("utm.laz", scans[0] + UTM, crs=25832)
    las_file("feet.laz", scans[0] + STATE_PLANE, crs=2229)
    las_file("local.laz", scans[0])
    text_file("mm.csv", "X (mm),Y (mm),Z (mm)", scans[0] + UTM)
    for name, cause in (("feet.laz", "US survey foot"), ("local.laz", "outside the area"), ("mm.csv", "millimetre")):
        assert (main(["transform", name, "o.laz", "--target", "utm.laz"]), Path("o.laz").exists()) == (2, False)
        assert cause in capsys.readouterr().err
        with pytest.raises(InputError, match=cause):
            export(name, "o.laz", target="utm.laz")
    mislabelled = las_file("zone.laz", scans[0] + UTM, crs=25833)
    assert read_cloud(export(mislabelled, "o.laz", target="utm.laz")).crs.to_epsg() == 25832
    for told in ({"target": "utm.laz"}, {"crs": 25832}):
        assert read_cloud(export(scans[0] + UTM, "o.laz", **told)).crs.to_epsg() == 25832
    assert read_cloud(export("feet.laz", "o.laz", target="utm.laz", force=True)).crs.to_epsg() == 25832


def test_an_e57_joins_a_survey_in_feet(scans):
    paths = las_file("a.laz", scans[0] / US_FOOT + STATE_PLANE, crs=2229), e57_file("b.e57", (scans[2], {}, {}))
    found = move(scans[2], align(paths, reference="a.laz").poses["b.e57"])
    np.testing.assert_allclose(found, scans[1] / US_FOOT + STATE_PLANE, atol=0.1, rtol=0)


def test_fixed_scans_in_two_height_systems_are_refused(scans):
    systems = {"a.laz": "EPSG:25832", "b.laz": "EPSG:25832+7837", "c.laz": "EPSG:25832+5783"}
    paths = [las_file(name, scans[0] + UTM, crs=crs) for name, crs in systems.items()]
    with pytest.raises(InputError, match=r"c\.laz: .* heights are in .*1992.* b\.laz in .*2016"):
        align(paths, fixed=paths)


def test_a_fixed_scan_in_plain_feet_stays_on_a_grid_in_us_feet(scans):
    first, second = (points / US_FOOT + STATE_PLANE for points in scans[:2])
    paths = las_file("a.laz", first, crs=2229), text_file("b.csv", "X (ft),Y (ft),Z (ft)", second)
    with pytest.raises(InputError, match="--unit us-ft"):
        align(paths, fixed=paths)
    text_file("b.csv", "X (ift),Y (ift),Z (ift)", second)
    assert np.array_equal(align(paths, fixed=paths).poses["b.csv"], np.eye(4))


def test_a_pair_in_web_mercator_is_not_good(scans):
    project, place = Transformer.from_crs(32619, 3857, always_xy=True).transform, scans[0] + [806_000, 2_037_000, 50]
    target = Cloud(np.column_stack([*project(*place[:, :2].T), place[:, 2]]), crs=3857)
    found = register(Cloud(scans[2], metres_per_unit=(1, 1)), target)
    assert (found.verdict != "good", "Mercator" in found.reasons[0]) == (True, True)


def test_a_copy_checks_nothing_and_no_output_is_named_copc(scans):
    export(scans[0], "in/a.laz").rename("in/a.copc.laz")
    shutil.copy(export(scans[2], "in/b.laz"), "in/b2.laz")
    assert main(["align", "in", "-o", "out", "--reference", "a.copc.laz"]) == 0
    report = json.loads(Path("out/report.json").read_text())
    assert [(scan["output"], scan["checked"]) for scan in report["scans"]] == [
        (name, False) for name in ("a.laz", "b.laz", "b2.laz")
    ]
