"""Fields keep their meaning in another format."""

from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dualreg_cy import InputError, InputWarning, export, read_cloud
from dualreg_cy.io.reading import open_cloud, valid_chunks
from dualreg_cy.io.writing import output_stem, shared_intensity, write_cloud
from tests.io.makers import RGB, e57_file, las_file, no_warning, ply_file, ply_rows, scattered, text_file
from tests.support import loaded as load
from tests.support import motion, placed_scan

POINTS = scattered()
RAMP = np.arange(60)


def as_las(source, transform=None):
    return laspy.read(export(source, source.with_name("out.las"), transform))


@pytest.mark.parametrize("others", [(-2048, 2047), (100, 900), (-900, 700)])
def test_pts_intensity_has_the_formats_range(tmp_path, others):
    intensity = np.r_[682, np.linspace(*others, 59).round()]
    with no_warning():
        las = as_las(text_file(tmp_path / "a.pts", "60", POINTS, intensity, delimiter=" "))
    assert (las.intensity[0], list(las.original_intensity)) == (43690, list(intensity))


@pytest.mark.parametrize(
    ("values", "limits", "expected"),
    [
        (RAMP + 819, (0, 4095), 13107),
        (np.r_[1000, 0, 5000, RAMP[3:]], (0, 5000), 13107),
        (RAMP / 100 + 0.2, (0.2, 0.79), 13107),  # limits that are only this scan's extremes
        (RAMP + 819, (819, 878), 819),
    ],
)
def test_e57_intensity_has_its_declared_range(tmp_path, values, limits, expected):
    with no_warning():
        las = as_las(e57_file(tmp_path / "a.e57", (POINTS, {"intensity": values}, {"intensity": limits})))
    assert las.intensity[0] == expected


def test_each_scan_of_an_e57_has_its_own_ranges(tmp_path):
    channels = [f"color{name.title()}" for name in RGB]
    scans = [
        (POINTS, dict.fromkeys(["intensity", *channels], RAMP * 0 + full // 3), {"intensity": ends, "color": ends})
        for full in (255, 1023)
        for ends in [(0, full)]
    ]
    las = as_las(e57_file(tmp_path / "a.e57", *scans))
    assert {*las.intensity, *las.red} == {65535 // 3}


@pytest.mark.parametrize(("low", "high"), [(-30, 30), (-20, -5), (-16, 4)])
def test_an_intensity_of_unknown_range_has_a_fixed_scale(tmp_path, low, high):
    raw = np.r_[-16, np.linspace(low, high, 59)]
    with no_warning():
        las = as_las(ply_file(tmp_path / "a.ply", POINTS, intensity=raw))
    assert (las.intensity[0], list(las.original_intensity)) == (24576, list(raw))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (RAMP / 70 + 0.125, RAMP / 9 + 0.125, [32831] * 2),
        (RAMP + 682, 682 - RAMP * 30, [43690] * 2),
        (RAMP + 51.0, RAMP * 2.5 + 51, [13107] * 2),
        (RAMP + 1000, RAMP / 100 + 0.2, [1000, 13107]),  # two instruments
    ],
)
@pytest.mark.parametrize("ending", [".las", ".e57"])
def test_the_stations_of_a_survey_share_a_scale_of_intensity(tmp_path, first, second, expected, ending):
    paths = (
        text_file(tmp_path / "a.csv", "X,Y,Z,I", POINTS, first),
        ply_file(tmp_path / "b.ply", POINTS, i=second * 1.0),
    )
    scans = [placed_scan(path, None, np.eye(4)) for path in paths]
    write_cloud(scans, tmp_path / f"all{ending}", None, merged=True)
    assert list(as_las(tmp_path / f"all{ending}").intensity[[0, 60]]) == expected
    for scan, value in zip(scans, expected, strict=True):
        write_cloud(
            [replace(scan, intensity=shared_intensity([one.scan for one in scans]))],
            tmp_path / f"own{ending}",
            None,
            merged=False,
        )
        assert as_las(tmp_path / f"own{ending}").intensity[0] == value


@pytest.mark.parametrize("first", [0, 1])
def test_e57_indexes_are_integers_and_returns_are_las_returns(tmp_path, first):
    fields = {"rowIndex": RAMP * 100, "columnIndex": RAMP, "returnIndex": RAMP % 2 + first, "returnCount": RAMP * 0 + 2}
    las = as_las(e57_file(tmp_path / "a.e57", (POINTS, fields, {})))
    assert (las.rowIndex.dtype.kind, las.columnIndex.dtype.kind, list(las.rowIndex)) == ("u", "u", list(RAMP * 100))
    assert (list(las.return_number), set(las.number_of_returns)) == (list(RAMP % 2 + 1), {2})


def test_e57_no_returns_are_dropped_but_one_origin_is_a_point(tmp_path):
    with pytest.warns(InputWarning, match="5 points of scan 1 are 0 0 0"):
        cloud = read_cloud(e57_file(tmp_path / "a.e57", (np.r_[np.zeros((5, 3)), POINTS], {}, {})))
    assert np.array_equal(cloud.points, POINTS)
    assert len(read_cloud(e57_file(tmp_path / "b.e57", (np.r_[np.zeros((1, 3)), POINTS], {}, {})))) == 61


@pytest.mark.parametrize(("gain", "rest"), [(1, 0), (256, 0), (257, 0), (256, 201)])
def test_ply_colour_is_eight_bits_and_nothing_is_lost(tmp_path, gain, rest):
    colour = (RAMP * 4 + 19) * gain + rest
    output = export(las_file(tmp_path / "a.las", POINTS, 3, **dict.fromkeys(RGB, colour)), tmp_path / "a.ply")
    red = ply_rows(output)["red"]
    assert (red.dtype, list(red)) == (np.uint8, list(RAMP * 4 + 19))
    assert list(as_las(output).red) == list(colour * (257 if gain == 1 else 1))


def test_a_colour_edited_in_ply_wins_over_the_kept_one(tmp_path):
    shown, kept = np.full(60, 200, "u1"), np.full(60, 300, "u2")
    fields = dict.fromkeys(RGB, shown) | {f"{name}_16bit": kept for name in RGB}
    assert set(as_las(ply_file(tmp_path / "a.ply", POINTS, **fields)).red) == {200 * 257}


@pytest.mark.parametrize(
    ("name", "value"), [("ScanAngleRank", -12), ("scalar_Scan_Angle", -12.0), ("scan_angle", -2000)]
)
def test_scan_angles(tmp_path, name, value):
    assert set(as_las(ply_file(tmp_path / "a.ply", POINTS, **{name: np.full(60, value, "f4")})).scan_angle) == {-2000}


@pytest.mark.parametrize(("seconds", "standard"), [(400_000.5, 0), (3.9e8, 1)])
def test_header_flags_are_true(tmp_path, seconds, standard):
    header = as_las(ply_file(tmp_path / "a.ply", POINTS, gps_time=RAMP + seconds)).header
    assert (header.global_encoding.gps_time_type, header.system_identifier) == (standard, "TRANSFORMATION")


def test_no_data_is_nan_in_ply_and_normals_turn(tmp_path):
    extras = [
        laspy.ExtraBytesParams("depth", "i2", no_data=[-9]),
        laspy.ExtraBytesParams("normal", "3f4", no_data=[0] * 3),
    ]
    normals = np.r_[[[0, 0, 0], [0, 0, 1]], np.tile([0.48, 0.6, 0.64], (58, 1))]
    source = las_file(tmp_path / "a.las", POINTS, extras=extras, depth=RAMP - 9, normal=normals)
    rows = ply_rows(export(source, tmp_path / "a.ply", motion(4)))
    np.testing.assert_array_equal(rows["depth"][:2], [np.nan, -8])
    turned = np.column_stack([rows[f"normal_{axis}"][:2] for axis in range(3)])
    np.testing.assert_allclose(turned, [[np.nan] * 3, motion(4)[:3, 2]], atol=1e-6)


def test_splats_turn_with_their_centres(tmp_path):
    before = Rotation.random(60, 1)
    fields = {f"rot_{i}": 2 * part for i, part in enumerate(np.roll(before.as_quat(), 1, axis=1).T)}
    source = ply_file(tmp_path / "a.ply", POINTS, f_rest_0=RAMP * 1.0, **fields)
    with pytest.raises(InputError, match=r"view-dependent colours.*--force"):
        export(source, tmp_path / "b.ply", motion(4))
    with pytest.warns(InputWarning, match="view-dependent colours"):
        output = export(source, tmp_path / "b.ply", motion(4), force=True)
    after = np.column_stack([ply_rows(output)[f"rot_{i}"] for i in (1, 2, 3, 0)])
    np.testing.assert_allclose(Rotation.from_quat(after).as_matrix(), motion(4)[:3, :3] @ before.as_matrix(), atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(after, axis=1), 2)


@pytest.mark.parametrize("ending", [".las", ".ply"])
def test_withheld_points_are_exported_but_not_solved_with(tmp_path, ending):
    source = export(las_file(tmp_path / "a.las", POINTS, 1, withheld=RAMP % 2), tmp_path / f"b{ending}")
    np.testing.assert_allclose(load(source).points, POINTS[::2], atol=1e-9)
    assert len(read_cloud(source)) == 60


def test_a_file_of_only_withheld_points_is_still_used(tmp_path):
    file = open_cloud(las_file(tmp_path / "a.las", POINTS, withheld=1))
    assert sum(len(chunk.points) for chunk in valid_chunks(file, with_fields=False)) == 60
    assert "mark is ignored" in file.warnings[0]


def test_an_output_is_not_passed_off_as_copc(tmp_path):
    assert [output_stem(Path(name)) for name in ("a.1.COPC.laz", "a.1.laz", "copc.laz")] == ["a.1", "a.1", "copc"]
    with pytest.warns(InputWarning, match="it is not COPC"):
        export(POINTS, tmp_path / "a.copc.laz")
