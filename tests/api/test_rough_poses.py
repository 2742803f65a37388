import numpy as np
import pytest

from dualreg_cy import InputError, align
from dualreg_cy.cli.arguments import parser
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.core.validation import checked_options
from dualreg_cy.io.scans import find_scans
from dualreg_cy.survey.guidance import read_guidance

NAMES = ["floor1/a.laz", "floor1/b.laz", "floor2/c.laz", "=d.laz"]
TABLE = 'name,x,y,z,rx_deg,ry_deg,rz_deg\n"floor1/b.laz",,,,,,\na,1.5,2.5,3.5,0,0,90\n"\'=d.laz",0,0,0,0,0,0\n'


def guidance_of(folder, table=None, may_name_absent=False, **given):
    if table:
        given["poses"] = folder / "rough.csv"
        given["poses"].write_text(table)
    scans = [ScanSource(name, folder / "site" / name) for name in NAMES]
    return read_guidance(checked_options(SurveyOptions, given), scans, may_name_absent)


@pytest.mark.parametrize("table", [TABLE, "Site 4\n" + TABLE.replace(",", ";").replace(".5", ",5")])
def test_a_table_gives_a_pose_to_each_scan_that_has_one(tmp_path, table):
    poses = guidance_of(tmp_path, table).rough_poses
    assert list(poses) == ["floor1/a.laz", "=d.laz"]
    assert np.allclose(poses["floor1/a.laz"][:3], [[0, -1, 0, 1.5], [1, 0, 0, 2.5], [0, 0, 1, 3.5]])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE + "e,0,0,0,0,0,0", "no scan is called 'e'; the names are: floor1/a.laz"),
        (TABLE + "c,0,0,0,0,0", "line 5: expected three coordinates and three angles"),
        (TABLE + "a,0,0,0,0,0,0", "more than one pose"),
        ("name,x,y,z\na,1,2,3", "a table with the columns name,x,y,z,rx_deg"),
        ('{"verdict": "good"}', "not a survey's report"),
    ],
)
def test_poses_that_cannot_be_used_are_refused(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        guidance_of(tmp_path, table)


def test_a_job_only_notes_absent_scans(tmp_path):
    found = guidance_of(tmp_path, TABLE + "e,0,0,0,0,0,0", may_name_absent=True, group="floor3/*")
    assert (len(found.rough_poses), found.together, len(found.warnings)) == (2, [], 2)


def test_groups_repeat_and_take_wildcards(tmp_path):
    words = ["align", "site", "-o", "out", "--group", "site/floor1/*.laz", "--group", "c", "=*"]
    group = parser().parse_args(words).group
    assert guidance_of(tmp_path, group=group).together == [NAMES[:2], ["=d.laz", "floor2/c.laz"]]
    assert guidance_of(tmp_path, group=["a", "b", "c"], exclude="c").together == [NAMES[:2]]
    with pytest.raises(InputError, match="group: no scan is called"):
        guidance_of(tmp_path, group="floor3/*")


def test_the_key_changes_only_with_what_is_given(tmp_path):
    assert not guidance_of(tmp_path).key
    given = [{"group": "a"}, {"group": "b"}, {"table": TABLE}, {"table": TABLE.replace("90", "80")}]
    assert len({guidance_of(tmp_path, **one).key for one in given} - {""}) == len(given)


@pytest.mark.parametrize("unit", [None, "ft"])
def test_both_files_of_a_delivery_give_its_poses_back(tmp_path, survey, unit):
    scans = list(survey)[:3]
    survey = align(scans, unit=unit)
    survey.export(tmp_path / "out")
    assert len(survey.poses) > 1
    for file in ("poses.csv", "report.json"):
        options = SurveyOptions(poses=str(tmp_path / "out" / file), unit=unit)
        poses = read_guidance(options, find_scans(scans, options), False).rough_working_poses(survey.prepared)
        found, true = [poses[n] for n in sorted(poses)], [survey.working_poses[n] for n in survey.prepared.names]
        assert np.allclose(np.linalg.inv(found[0]) @ found, np.linalg.inv(true[0]) @ true, atol=1e-4)
