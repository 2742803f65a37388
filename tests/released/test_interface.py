"""The names, parameters, flags and fields of commit 3788538. More may be added, but none may change."""

import inspect
import json
from pkgutil import resolve_name

import numpy as np
import pytest
from prefect import Task
from prefect.flows import load_flow_from_entrypoint

import dualreg_cy
import prefect_dualreg
from dualreg_cy import Cloud, InputError, InputWarning, Matches, align, estimate, read_cloud, register
from dualreg_cy.cli import parser
from dualreg_cy.report.models import PairReport, SurveyReport
from prefect_dualreg.cli import main as flow_main
from tests.support import ROOT

SCANS = ROOT / "tests/released/3788538/site/incoming"

SIGNATURES = {
    "dualreg_cy:register": "source, target, voxel_size=None, initial=None, level=False, seed=0, threads=None",
    "dualreg_cy:align": "paths, reference=None, *, fixed=(), voxel_size=None, level=False, seed=0, threads=None",
    "dualreg_cy:estimate": "source, target, matches, preset=None, inlier_threshold=None, *, seed=0, threads=None",
    "dualreg_cy:export": "source, output, transform=None, *, target=None",
    "dualreg_cy:read_cloud": "path",
    "dualreg_cy:Cloud": "points, normals=None, crs=None, *, sensor=None, metres_per_unit=None, name=None",
    "dualreg_cy:Matches": "source_points, target_points, source_normals=None, target_normals=None",
    "dualreg_cy:Matches.from_descriptors": (
        "source_points, source_features, target_points, target_features, *, source_normals=None, target_normals=None,"
        " threads=None"
    ),
    "prefect_dualreg:NotGoodError": "message, report=None",
    "prefect_dualreg:run_job": "job_file",
    "prefect_dualreg:register_pair": (
        "source, target, output=None, voxel_size=None, initial=None, level=False, seed=0, threads=None, html=None, "
        "force=False, cache=None"
    ),
    "prefect_dualreg:align_survey": (
        "scans, output, reference=None, fixed=None, format='laz', merge=None, voxel_size=None, level=False, seed=0, "
        "hold_delivered=False, settle_seconds=2.0, runner='threads', threads=None, cache=None, cache_gb=20.0, "
        "force=False"
    ),
    "prefect_dualreg.tasks:load": "path, cache=None, threads=None",
    "prefect_dualreg.tasks:downsample": "scan, partner=None, voxel_size=None",
    "prefect_dualreg.tasks:normals": "scan",
    "prefect_dualreg.tasks:features": "scan",
    "prefect_dualreg.tasks:register": "source, target, initial=None, level=False, seed=0, voxel_size=None",
    "prefect_dualreg.tasks:export": "pair, output=None, html=None, force=False",
}

SETTINGS = "--voxel 0.5 --level --seed 3 --threads 2"
COMMAND_LINES = [
    "register a.laz b.laz",
    f"register a.laz b.laz -o c.laz --json --html c.html --initial m.txt --force {SETTINGS}",
    "register a.laz b.laz --output c.laz",
    "align scans -o out",
    f"align a.laz b.laz --output out --reference a.laz --merge all.laz --json --force {SETTINGS}",
    "align scans -o out --fixed a.laz b.laz --fixed c.laz",
    *(f"align scans -o out --format {name}" for name in ("laz", "las", "ply", "LAZ")),
    "transform a.laz b.ply",
    "transform a.laz b.ply --matrix m.txt --target c.laz --force",
    "info a.laz",
    "info a.laz --json",
    "demo",
    "demo -o out",
    "demo --output out",
]

# By the path to an object in the JSON.
PAIR_FIELDS = {
    "": "schema_version verdict reasons transform source target output length_unit overlap rmse rmse_before margin "
    "information pivot weak_directions moved_distance moved_deg residuals voxel_size settings warnings versions",
    "source": "name sha256 points",
    "target": "name sha256 points",
    "weak_directions": "kind axis strength",
    "residuals": "span counts",
    "settings": "voxel_size level seed",
}
SURVEY_FIELDS = {
    "": "schema_version reference crs length_unit scans links loops groups pairs_tried merged advice voxel_size "
    "settings warnings versions",
    "scans": "name placed transform reason held checked links rmse station points sha256 output",
    "links": "source target status verdict reasons transform overlap margin rmse disagreement residuals",
    "links residuals": "span counts",
    "loops": "scans misclosure misclosure_deg",
    "settings": "voxel_size level seed",
}


def fields_at(schema, path):
    node = schema
    for name in path.split():
        node = node["properties"][name]
        node = node.get("anyOf", [node])[0]
        node = schema["$defs"][node.get("items", node)["$ref"].rpartition("/")[2]]
    return node["properties"]


def assert_has(value, names):
    assert [name for name in names.split() if not hasattr(value, name)] == []


def test_exported_names():
    names = "Cloud Estimate InputError InputWarning Matches Registration Survey"
    names += " align estimate export read_cloud register"
    assert set(names.split()) <= set(dualreg_cy.__all__)
    assert_has(dualreg_cy, f"{names} __version__")
    assert {"NotGoodError", "align_survey", "register_pair", "run_job"} <= set(prefect_dualreg.__all__)
    assert issubclass(InputError, ValueError)
    assert issubclass(InputWarning, UserWarning)
    assert prefect_dualreg.NotGoodError("why", "the report").report == "the report"


@pytest.mark.parametrize("name", SIGNATURES)
def test_parameters_keep_their_names_places_and_defaults(name):
    found = resolve_name(name)
    now = inspect.signature(getattr(found, "fn", found)).parameters
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    for place, old in enumerate(released.values()):
        new = now[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), old.name
        assert old.kind is old.KEYWORD_ONLY or list(now).index(old.name) == place, old.name
        assert old.default is old.empty or new.default == old.default, old.name
    for added in (now[key] for key in now.keys() - released.keys()):
        assert added.default is not added.empty or added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD), added.name


@pytest.mark.parametrize("name", ["load", "downsample", "normals", "features", "register", "export"])
def test_stages_are_tasks(name):
    assert isinstance(resolve_name(f"prefect_dualreg.tasks:{name}"), Task)


@pytest.mark.parametrize(
    ("function", "name"),
    [("run_job", "dualreg-job"), ("register_pair", "register-pair"), ("align_survey", "align-survey")],
)
def test_entry_points_of_stored_deployments_load(function, name):
    flow = load_flow_from_entrypoint(f"prefect_dualreg.flows.{function}")
    assert flow.name == name
    assert flow is getattr(prefect_dualreg, function)
    assert flow.fn.__module__ == "prefect_dualreg.flows"  # new deployments store this path


def test_attributes_of_results():
    source, target = SCANS / "station_2.laz", SCANS / "station_1.laz"
    pair, survey = register(source, target), align([source, target])
    assert isinstance(pair, dualreg_cy.Registration)
    assert_has(pair, "transform verdict reasons overlap rmse rmse_before margin information pivot weak_directions")
    assert_has(pair, "moved_distance moved_deg voxel_size warnings")
    assert (pair.transform.shape, pair.information.shape, pair.pivot.shape) == ((4, 4), (6, 6), (3,))
    assert isinstance(survey, dualreg_cy.Survey)
    assert_has(survey, "poses unplaced reference groups warnings")
    assert {*survey.poses, *survey.unplaced} == {source.name, target.name}


def test_attributes_of_clouds_matches_and_estimates():
    cloud = read_cloud(SCANS / "station_1.laz")
    assert isinstance(cloud, Cloud)
    assert_has(cloud, "points normals crs sensor metres_per_unit name")
    points = cloud.points[::100]
    matches = Matches(points, points)
    assert_has(matches, "source_points target_points source_normals target_normals")
    assert len(matches) == len(points)
    found = estimate(cloud, cloud, matches, preset="kitti", max_rounds=50)
    assert isinstance(found, dualreg_cy.Estimate)
    assert_has(found, "transform inliers failed seconds")
    assert np.shape(found.transform) == (4, 4)


@pytest.mark.parametrize("line", COMMAND_LINES)
def test_command_lines_parse(line):
    parser().parse_args(line.split())


def test_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        parser().parse_args(["--version"])
    assert capsys.readouterr().out.split() == ["dualreg", dualreg_cy.__version__]


@pytest.mark.parametrize("command", ["run", "serve"])
def test_flow_commands_take_a_job_file(command, tmp_path, capsys):
    assert flow_main([command, str(tmp_path / "absent.yaml")]) == 2
    assert "absent.yaml" in capsys.readouterr().err


def test_job_keys_and_defaults():
    schema = json.loads((ROOT / "data_schemas/job.schema.json").read_text())  # kept equal to the model by a test
    defaults = dict.fromkeys(["name", "reference", "merge", "voxel_size", "schedule", "threads", "cache"])
    defaults |= dict.fromkeys(["level", "force", "hold_delivered"], False)
    defaults |= {"schema_version": 1, "fixed": [], "format": "laz", "seed": 0}
    defaults |= {"settle_seconds": 2, "runner": "threads", "cache_gb": 20}
    assert {key: schema["properties"][key]["default"] for key in defaults} == defaults
    assert set(schema["required"]) == {"scans", "output"}
    assert {"cron", "interval", "timezone"} <= fields_at(schema, "schedule").keys()


@pytest.mark.parametrize(("model", "fields"), [(PairReport, PAIR_FIELDS), (SurveyReport, SURVEY_FIELDS)])
def test_report_fields(model, fields):
    schema = model.model_json_schema(mode="serialization")
    for path, names in fields.items():
        assert set(names.split()) <= fields_at(schema, path).keys(), path
