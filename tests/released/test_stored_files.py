"""Files written by commit 3788538 still mean the same."""

import json

import laspy
import numpy as np
import pytest
from plyfile import PlyData

from dualreg_cy import Cloud, export, read_cloud
from dualreg_cy.cli import main
from dualreg_cy.report.models import PairReport, SurveyReport
from tests.support import ROOT, assert_kept

STORED = ROOT / "tests/released/3788538"
POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]], float)
MATRIX = np.array([[0, -1, 0, 500_000], [1, 0, 0, 5_200_000], [0, 0, 1, 400], [0, 0, 0, 1]], float)


def moved(points, matrix):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def recorded_matrix(path):
    """As another program would find it."""
    if path.suffix == ".ply":
        label = "dualreg transform "
        (text,) = (line for line in PlyData.read(path).comments if line.startswith(label))
        return {"transform": json.loads(text.removeprefix(label))}
    (record,) = (one for one in laspy.read(path).vlrs if one.description == "Applied transform (JSON)")
    return json.loads(record.record_data) | {"ids": [record.user_id, record.record_id]}


@pytest.mark.parametrize(("model", "name"), [(PairReport, "pair.json"), (SurveyReport, "site/registered/report.json")])
def test_reports_are_read_without_loss(model, name):
    text = (STORED / name).read_text(encoding="utf-8")
    assert_kept(json.loads(text), json.loads(model.model_validate_json(text).model_dump_json()))


def test_a_pair_report_still_serves_as_a_matrix(tmp_path):
    source, report, output = STORED / "site/incoming/station_2.laz", STORED / "pair.json", tmp_path / "out.ply"
    assert main(["transform", str(source), str(output), "--matrix", str(report)]) == 0
    expected = moved(read_cloud(source).points, np.array(json.loads(report.read_bytes())["transform"]))
    np.testing.assert_allclose(read_cloud(output).points, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["moved.laz", "moved.ply"])
def test_clouds_keep_their_points_and_crs(name):
    cloud = read_cloud(STORED / name)
    np.testing.assert_allclose(cloud.points, moved(POINTS, MATRIX), rtol=0, atol=1e-6)
    assert cloud.crs.to_epsg() == 32632


@pytest.mark.parametrize("name", ["moved.laz", "moved.ply"])
def test_the_matrix_is_recorded_as_it_was(name, tmp_path):
    export(Cloud(POINTS), tmp_path / name, MATRIX, target=Cloud(POINTS, crs="EPSG:32632"))
    stored = recorded_matrix(STORED / name)
    assert stored["transform"] == MATRIX.tolist()
    assert_kept(stored, recorded_matrix(tmp_path / name))
