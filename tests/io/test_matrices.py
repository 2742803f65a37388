"""Matrices as other programs print them, and those that change a cloud's shape."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dualreg_cy import Cloud, InputError, InputWarning, export, read_cloud
from dualreg_cy.core.geometry import move
from dualreg_cy.io.matrix import read_matrix
from tests.io.makers import no_warning, scattered, text_file
from tests.support import motion

POSE = motion(5, 3000)


def rows(matrix=POSE, between=" "):
    return [between.join(map(repr, row)) for row in matrix.tolist()]


SPELLINGS = {
    "numpy repr": f"array({np.array2string(POSE, precision=17, separator=', ')})",
    "numpy, three rows": np.array2string(POSE[:3], precision=17),
    "numpy, flat": np.array2string(POSE.ravel(), precision=17),
    "numpy scalars": str([list(row) for row in POSE]),
    "a bracket a row": "\n".join(f"[  {row} ]" for row in rows()),
    "matlab": f"T = [{'; '.join(rows(between=', '))}];",
    "matlab over lines": "T = [" + "; ...\n".join(rows()) + "];",
    "matlab without semicolons": "T = [" + "\n".join(rows()) + "]",
    "semicolons in brackets": "[" + "\n".join(rows(between=";")) + "]",
    "matlab display": "T =\n\n   1.0e+03 *\n\n" + "\n".join(rows(POSE / 1000)),
    "three rows": "\n".join(rows()[:3]),
    "three rows of JSON": str(POSE[:3].tolist()),
    "kitti pose": " ".join(rows()[:3]),
    "kitti calibration": "Tr: " + " ".join(rows()[:3]),
    "a title with brackets": "Scan [3] to grid [m]\n" + "\n".join(rows()),
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_spellings(tmp_path, kind):
    (tmp_path / "m.txt").write_text(SPELLINGS[kind] + "\n")
    np.testing.assert_allclose(read_matrix(tmp_path / "m.txt"), POSE, rtol=1e-14, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "said"),
    [(f"{SPELLINGS['kitti pose']}\n" * 3, "3 matrices"), ("1 0 0 5\n0 0 1 7\n0 0 0 1\n", "flattens")],
    ids=["a trajectory", "a lost row"],
)
def test_what_is_not_one_matrix(tmp_path, text, said):
    (tmp_path / "m.txt").write_text(text)
    with pytest.raises(InputError, match=said):
        read_matrix(tmp_path / "m.txt")


@pytest.mark.parametrize(
    ("entry", "factor", "said"),
    [
        ((0, 1), 0.5, "shears"),
        ((0, 1), 1.001, "shears"),
        ((2, slice(3)), 1.002, "stretches"),
        ((0, slice(3)), 1.001, "stretches"),
        ((slice(3), 0), -1, "mirrors"),
    ],
)
def test_a_matrix_that_distorts_needs_force(tmp_path, entry, factor, said):
    matrix = POSE.copy()
    matrix[entry] *= factor
    with pytest.raises(InputError, match=f"{said}.*--force"):
        export(scattered(), tmp_path / "a.ply", matrix)
    assert not list(tmp_path.iterdir())
    with pytest.warns(InputWarning, match=said):
        output = export(scattered(), tmp_path / "a.ply", matrix, force=True)
    assert np.array_equal(read_cloud(output).points, move(scattered(), matrix))


@pytest.mark.parametrize("degrees", [(0.02, -0.03, 0.7), (0, 0, 31), (0, 0, 0.03), (40, 50, 60)])
@pytest.mark.parametrize(("form", "is_enough"), [("%.6f", False), ("%.8f", False), ("%g", False), ("%.12f", True)])
def test_a_matrix_needs_digits_for_its_coordinates(tmp_path, degrees, form, is_enough):
    centre, exact = np.array([612_000, 4_870_000, 300]), np.eye(4)
    exact[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    printed = np.char.mod(form, exact).astype(float)
    near = read_cloud(export(scattered(), tmp_path / "near.ply", printed)).points
    np.testing.assert_allclose(near, move(scattered(), exact), rtol=0, atol=1e-4)
    if is_enough:
        far = read_cloud(export(scattered() + centre, tmp_path / "far.ply", printed)).points
        np.testing.assert_allclose(far, move(scattered() + centre, exact), rtol=0, atol=1e-4)
    else:
        with pytest.raises(InputError, match=r"too few digits.*--force"):
            export(scattered() + centre, tmp_path / "far.ply", printed)


def test_a_shift_printed_with_six_digits_is_refused(tmp_path):
    (tmp_path / "m.txt").write_text("1 0 0 612345\n0 1 0 4.87012e+06\n0 0 1 0\n")
    with pytest.raises(InputError, match=r"4\.87012e\+06 has too few digits"):
        read_matrix(tmp_path / "m.txt")
    assert read_matrix(tmp_path / "m.txt", True)[1, 3] == 4_870_120


@pytest.mark.parametrize(
    "scales",
    [(1, 1, 1), (0.9996, 0.9996, 1), (1.008, 1.008, 1), (2.5, 2.5, 2.5), (1, 1, 3937 / 1200), (3.28, 3.28, 3.2808)],
)
@pytest.mark.parametrize("turn", [POSE, np.eye(4)[[1, 0, 2, 3]] * [1, -1, 1, 1]])
def test_scales_and_exact_turns_need_no_force(tmp_path, scales, turn):
    points, matrix = scattered() + np.array([612_000, 4_870_000, 300]), np.diag([*scales, 1]) @ turn
    with no_warning():
        assert np.array_equal(read_cloud(export(points, tmp_path / "a.ply", matrix)).points, move(points, matrix))


def test_rounding_and_changes_of_unit_are_no_distortion(tmp_path):
    feet_heights = Cloud(scattered(), crs="EPSG:26915+6360")
    with no_warning():
        export(scattered(), tmp_path / "a.ply", POSE.round(4))
        export(scattered(), tmp_path / "a.ply", np.diag([1, 1, 3937 / 1200, 1]) @ POSE, target=feet_heights)


def test_a_matrix_that_scales_leaves_no_false_unit(tmp_path):
    source, shrink = text_file(tmp_path / "a.csv", "X (mm),Y (mm),Z (mm)", scattered()), np.diag([1e-3] * 3 + [1])
    assert read_cloud(export(source, tmp_path / "a.las", shrink)).metres_per_unit is None
    with pytest.warns(InputWarning, match="scales by 0.001, so the output is no longer in its CRS"):
        assert read_cloud(export(Cloud(scattered(), crs=2229), tmp_path / "b.las", shrink)).crs is None
