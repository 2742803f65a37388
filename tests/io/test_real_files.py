"""Every file of the manifest reads as it says, and every LAS is exported with nothing but positions changed."""

import json
import warnings

import laspy
import numpy as np
import pytest

from dualreg_cy import InputError, export, read_cloud, register
from dualreg_cy.core.geometry import move
from dualreg_cy.io.info import describe_file
from tests.io.las_checks import assert_only_moved
from tests.support import DATA, motion, needs_data

MANIFEST = json.loads((DATA / "formats/manifest.json").read_text()) if DATA.is_dir() else []
READABLE = [entry for entry in MANIFEST if entry["expect"].startswith("read")]
FAR = motion(1) + np.outer([300_000, -300_000, 500, 0], [0, 0, 0, 1])
pytestmark = [needs_data, pytest.mark.filterwarnings("ignore::dualreg_cy.InputWarning")]


def each(entries):
    return pytest.mark.parametrize("entry", entries, ids=[entry["file"] for entry in entries])


@each(MANIFEST)
def test_reads_or_refuses(entry):
    path = DATA / "formats" / entry["file"]
    if entry["expect"] == "refuse":
        with pytest.raises(InputError, match=path.name):
            register(path, path) if "geographic" in entry["about"] else read_cloud(path)
        return
    try:
        points = read_cloud(path).points
    except InputError:
        assert entry["expect"] == "either"
        return
    assert len(points) == (entry["points"] or len(points)) > 0
    if entry.get("min"):
        bounds, listed = np.array([points.min(axis=0), points.max(axis=0)]), [entry["min"], entry["max"]]
        # The manifest lists some text files as read into float32; we keep all of the text's digits.
        assert np.allclose(bounds, listed, 0, 1e-5) or np.array_equal(bounds.astype(np.float32), listed)


@each([entry for entry in READABLE if entry["expect"] == "read_with_warning"])
def test_oddity_is_told_or_harmless(entry):
    # A trap for other readers; here nothing is lost, so there is nothing to tell.
    harmless = entry["file"] == "pcd/pdal_utm17_space.pcd"
    assert bool(describe_file(DATA / "formats" / entry["file"])["warnings"]) != harmless


@pytest.mark.parametrize("ending", [".las", ".laz"])
@each([entry for entry in READABLE if entry["file"].startswith("las/")])
def test_las_is_only_moved(entry, ending, tmp_path):
    source = DATA / "formats" / entry["file"]
    assert_only_moved(source, export(source, tmp_path / f"out{ending}", FAR), FAR)


@pytest.mark.parametrize("ending", [".laz", ".ply"])
@each(READABLE)
def test_any_format_converts(entry, ending, tmp_path):
    source = DATA / "formats" / entry["file"]
    output = export(source, tmp_path / f"out{ending}", FAR)
    before, after = read_cloud(source), read_cloud(output)
    assert np.linalg.norm(after.points - move(before.points, FAR), axis=1).max() < 0.0005
    assert after.metres_per_unit == pytest.approx(before.metres_per_unit)
    if before.normals is not None:
        np.testing.assert_allclose(after.normals, before.normals @ FAR[:3, :3].T, atol=1e-5)
    if ending == ".laz":
        with warnings.catch_warnings(action="error"):
            assert len(laspy.read(output).points) == len(before)
