"""Matrices as other programs print them, and those that change a cloud's shape."""

import numpy as np
import pytest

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


@pytest.mark.parametrize(("entry", "said"), [((0, 1), "shears"), ((slice(3), 0), "mirrors")])
def test_a_matrix_that_distorts_is_applied_with_a_warning(tmp_path, entry, said):
    matrix = np.array([[0.8, -0.6, 0, 1], [0.6, 0.8, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]])
    matrix[entry] *= -1
    with pytest.warns(InputWarning, match=said):
        output = export(scattered(), tmp_path / "a.ply", matrix)
    assert np.array_equal(read_cloud(output).points, move(scattered(), matrix))


def test_rounding_and_changes_of_unit_are_no_distortion(tmp_path):
    feet_heights = Cloud(scattered(), crs="EPSG:26915+6360")
    with no_warning():
        export(scattered(), tmp_path / "a.ply", POSE.round(4))
        export(scattered(), tmp_path / "a.ply", np.diag([1, 1, 3937 / 1200, 1]) @ POSE, target=feet_heights)


def test_a_matrix_that_scales_leaves_no_false_unit(tmp_path):
    source, shrink = text_file(tmp_path / "a.csv", "X (mm),Y (mm),Z (mm)", scattered()), np.diag([1e-3] * 3 + [1])
    assert read_cloud(export(source, tmp_path / "a.las", shrink)).metres_per_unit is None
    with pytest.warns(InputWarning, match="scales by 0.001, but the output keeps this CRS"):
        export(Cloud(scattered(), crs=2229), tmp_path / "b.las", shrink)
