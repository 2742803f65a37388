"""Which column of a text file is which, and the refusal where that would be a guess."""

import laspy
import numpy as np
import pytest

from dualreg_cy import InputError, InputWarning, export, read_cloud
from dualreg_cy.io.text.table import Table
from tests.io.makers import RGB, no_warning, scattered, text_file

SITE = (scattered() + np.array([412_000, 5_610_000, 90])).round(3)
NORTH_FIRST = SITE[:, [1, 0, 2]]
US_FOOT = 1200 / 3937


@pytest.mark.parametrize(
    "header",
    [
        "Local Northing,Local Easting,Ortho Height",
        "UTM_N,UTM_E,RL",
        "gridNorth,gridEast,elev",
        "Hochwert,Rechtswert,Höhe",
        "Norte,Este,Cota",
        "Nord,Est,Altitude",
        "Noord,Oost,Hoogte",
        "Север,Восток,Отметка",
        "北,东,高程",
        "Coordinate Y,Coordinate X,Coordinate Z",
        "Points:1,Points:0,Points:2",
        "Northing (m) Easting (m) Height (m)",
        "North wall, east wing, level 2\nN,E,H",
        "X (north),Y (east),Z",
        "Northing final,Easting final,Height final",
        "N,E,Ground level",
    ],
)
def test_usual_words_need_no_warning(tmp_path, header):
    with no_warning():
        assert np.array_equal(read_cloud(text_file(tmp_path / "a.csv", header, NORTH_FIRST)).points, SITE)


def test_columns_that_only_mention_an_axis_are_not_coordinates(tmp_path):
    header = "intensity,Sigma East,Normal X,Antenna height,Points_m_XYZ:0,Points_m_XYZ:1,Points_m_XYZ:2"
    with no_warning():
        assert np.array_equal(read_cloud(text_file(tmp_path / "a.csv", header, np.ones((60, 4)), SITE)).points, SITE)


@pytest.mark.parametrize(
    ("header", "values", "columns"),
    [
        ("Aa,Bb,Cc", [NORTH_FIRST], "y,x,z"),
        ("Intensity,Aa,Bb,Cc", [SITE[:, 2], SITE], "intensity x y z"),
        ("North wall,East wing,Level 2", [SITE], ["x", "y", "z"]),
        ("Northing,Easting,Depth", [NORTH_FIRST], "N;E;Z"),
        ("Aa,Bb,Cc", [NORTH_FIRST, SITE[:, 2]], "y,x,z,i"),
        ("Aa,Bb,Cc,Dd", [SITE], "x,y,z"),
        ("X,Y,Z", [SITE[:, 2], SITE], "t,x,y,z"),
        ("E,N,Height,Elevation", [SITE[:, :2], SITE[:, 2] / 50, SITE[:, 2]], "x,y,rod,z"),
        ("E,N,Height,Elevation final", [SITE[:, :2], SITE[:, 2] / 50, SITE[:, 2]], "x,y,rod,z"),
        ("E,N,Tree height,Nadmorska", [SITE[:, :2], SITE[:, 2] / 50, SITE[:, 2]], "x,y,tree,z"),
        ("Easting,Northing,Elevation,Z", [SITE, SITE[:, 2] + 1], "x,y,z,zenith"),
    ],
)
def test_a_header_in_doubt_is_refused_until_columns_replaces_it(tmp_path, header, values, columns):
    source = text_file(tmp_path / "a.csv", header, *values)
    with pytest.raises(InputError, match="--columns"):
        read_cloud(source)
    with no_warning():
        assert np.array_equal(read_cloud(source, columns=columns).points, SITE)


@pytest.mark.parametrize(
    ("columns", "said"),
    [("x,y", "names no Z"), ("x,y,z,x", "X may be"), ("x,y,z", "names 3 columns"), ("a,b,x,y,z", "have 4 values")],
)
def test_columns_that_do_not_fit_are_refused(tmp_path, columns, said):
    with pytest.raises(InputError, match=said):
        read_cloud(text_file(tmp_path / "a.csv", "", SITE[:, 2], SITE), columns=columns)


@pytest.mark.parametrize(
    ("header", "width", "suggested"),
    [
        (
            "Point Id,Easting [m],Northing [m],Ortho. Height [m],Ellip. Height [m]",
            5,
            ["id,x,y,z,field5", "id,x,y,field4,z"],
        ),
        ("Name,N (us-ft),E (us-ft),Target height,Lvl (us-ft)", 5, ["id,y_us_ft,x_us_ft,field4,z_us_ft"]),
        ("Intensity,Aa,Bb,Cc", 4, ["intensity,x,y,z", "intensity,y,x,z"]),
        (
            "Station Easting,Station Northing,Station Elevation,Target Easting,Target Northing,Target Elevation",
            6,
            ["x,y,z,field4,field5,field6", "field1,field2,field3,x,y,z"],
        ),
    ],
)
def test_suggested_columns_agree_with_the_header(tmp_path, header, width, suggested):
    source = text_file(tmp_path / "a.csv", header, np.c_[SITE, SITE][:, :width])
    with pytest.raises(InputError) as caught:
        read_cloud(source)
    assert str(caught.value).partition("as in --columns ")[2].split(" or --columns ") == suggested
    assert read_cloud(source, columns=suggested[0]).metres_per_unit == ((US_FOOT,) * 2 if "ft" in header else None)


def test_a_point_whose_name_starts_with_a_comment_mark_does_not_vanish(tmp_path):
    (path := tmp_path / "a.csv").write_text("Name,X,Y,Z\nP1,1,2,3\n#2,4,5,6\n")
    with pytest.raises(InputError, match="line 3: it may be a comment, or the point '#2'"):
        read_cloud(path)
    for text in ("Name,X,Y,Z\nP1,1,2,3\n# P2,4,5,6\n#note\n", "X,Y,Z\n1,2,3\n#4,5,6\n"):
        path.write_text(text)
        assert read_cloud(path).points.tolist() == [[1, 2, 3]]


def test_columns_overrule_a_header_and_leave_other_formats_alone(tmp_path):
    source = text_file(tmp_path / "a.csv", "X (m),Y (m),Z (m)", NORTH_FIRST)
    cloud = read_cloud(export(source, tmp_path / "a.ply", columns="y (cm),x (cm),z (mm)"), columns="z,y,x")
    assert (cloud.points.tolist(), cloud.metres_per_unit) == (SITE.tolist(), (0.01, 0.001))


@pytest.mark.parametrize(
    ("title", "delimiter"),
    [("Hall, ground floor", ","), ("The main hall", ";"), ("# by a tool", " "), ("Exported by a tool", " ")],
)
def test_a_plain_title_needs_no_warning(tmp_path, title, delimiter):
    with no_warning():
        assert np.array_equal(read_cloud(text_file(tmp_path / "a.csv", title, SITE, delimiter=delimiter)).points, SITE)


def test_a_named_column_is_not_guessed_at(tmp_path):
    source = text_file(tmp_path / "a.csv", "Grid East,Grid North,Ortho Height,Depth", SITE, np.arange(60))
    las = laspy.read(export(source, tmp_path / "a.las"))
    assert (list(las.Depth), las.intensity.any()) == (list(range(60)), False)


def test_a_column_named_z_settles_the_height(tmp_path):
    with no_warning():
        assert np.array_equal(read_cloud(text_file(tmp_path / "a.csv", "Height,X,Y,Z", SITE[:, 0], SITE)).points, SITE)


@pytest.mark.parametrize("decimals", [0, 3])
@pytest.mark.parametrize("site", [SITE, scattered()])
@pytest.mark.parametrize(
    "numbers",
    [
        np.r_[700, 701, 1:59],
        np.arange(60)[::-1],
        np.arange(60) % 7 * 3,
        np.full(60, 4),
        np.arange(60) // 9,
        np.arange(60) / 100 + 7,
    ],
)
def test_point_numbers_in_any_order_are_not_x(tmp_path, numbers, decimals, site):
    numbers = numbers if site is SITE else np.floor(numbers)
    source = text_file(tmp_path / "a.csv", "", numbers, site[:, [1, 0, 2]].round(decimals))
    with pytest.raises(InputError, match=r"point names or numbers.*--columns id,y,x,z"):
        read_cloud(source)
    assert np.array_equal(read_cloud(source, columns="id,y,x,z").points, site.round(decimals))


def test_a_raster_is_not_taken_for_numbered_points(tmp_path):
    cells = np.c_[np.arange(60) % 30, np.arange(60) // 30, SITE[:, 2]]
    with no_warning():
        assert np.array_equal(read_cloud(text_file(tmp_path / "a.xyz", "", cells, SITE[:, 2])).points, cells)


@pytest.mark.parametrize("count", [600, 12_000])
@pytest.mark.parametrize("colour_first", [False, True])
def test_colour_and_intensity_are_told_apart_by_the_whole_file(tmp_path, colour_first, count):
    rng = np.random.default_rng(1)
    colour, intensity = rng.integers(0, 256, (count, 3)), rng.integers(0, 4000, count)
    colour[:300, 2], intensity[:300] = 255, 17  # the scan starts with sky
    columns = (colour, intensity) if colour_first else (intensity, colour)
    with no_warning():
        las = laspy.read(export(text_file(tmp_path / "a.xyz", "", scattered(count), *columns), tmp_path / "a.las"))
    assert np.array_equal(np.column_stack([las[name] for name in RGB]), colour * 257)
    assert np.array_equal(las.intensity, intensity)


def test_seven_columns_that_fit_both_ways(tmp_path):
    values = np.random.default_rng(1).integers(0, 256, (60, 4))
    source = text_file(tmp_path / "a.xyz", "", SITE, values)
    with pytest.raises(InputError, match="--columns x,y,z,intensity,r,g,b or --columns x,y,z,r,g,b,intensity"):
        export(source, tmp_path / "a.las")
    las = laspy.read(export(source, tmp_path / "a.las", columns="x,y,z,r,g,b,intensity"))
    assert (list(las.red), list(las.intensity)) == (list(values[:, 0] * 257), list(values[:, 3]))
    values[:, 0], values[:, 3] = values[:, 0] + 200, 255
    with no_warning():  # PTS has an order of its own
        las = laspy.read(export(text_file(tmp_path / "a.pts", "60", SITE, values), tmp_path / "a.las"))
    assert np.array_equal(las.red, values[:, 1] * 257)


@pytest.mark.parametrize("layout", ["i", "c", "n", "ca", "nc", "cn", "icn", "ni", "ii", "ikk", "cc"])
def test_only_conventional_layouts_need_no_header(tmp_path, layout):
    rng = np.random.default_rng(2)
    colour, normals = rng.integers(0, 256, (60, 3)), np.tile([0.48, 0.6, 0.64], (60, 1)) * rng.choice([-1, 1], (60, 3))
    parts = {"i": np.arange(60) * 900, "c": colour, "n": normals, "a": np.full(60, 255), "k": np.arange(60) % 5}
    source = text_file(tmp_path / "a.xyz", "", SITE, *(parts[letter] for letter in layout))
    if layout in ("ii", "ikk", "cc"):
        with pytest.raises(InputError, match=r"several ways.*--columns"):
            export(source, tmp_path / "a.las")
        return
    with no_warning():
        las = laspy.read(export(source, tmp_path / "a.las"))
    assert np.array_equal(las.intensity, parts["i"] * ("i" in layout))
    assert "c" not in layout or np.array_equal(las.blue, colour[:, 2] * 257)
    assert "n" not in layout or np.array_equal(las.NormalY, normals[:, 1])


def test_rows_beyond_a_count_line_are_read(tmp_path):
    with no_warning():
        assert np.array_equal(read_cloud(text_file(tmp_path / "a.pts", "59", SITE, delimiter=" ")).points, SITE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("pad", range(3))
def test_a_long_file_keeps_its_letters_in_any_encoding(tmp_path, encoding, pad):
    label = "ÄÖÜ€" * 6
    (tmp_path / "a.csv").write_text("Ost,Nord,Höhe,Code" + " " * pad + "\n" + f"1,2,3,{label}\n" * 2500, encoding)
    codes = laspy.read(export(tmp_path / "a.csv", tmp_path / "a.las")).Code
    assert {bytes(code).rstrip(b"\0").decode() for code in codes} == {label}


@pytest.mark.parametrize("gap", ["4.5,,6.5", "4.5,5.5,", "n/a,5.5,6.5", "#N/A,5.5,6.5"])
@pytest.mark.parametrize("header", ["", "X,Y,Z\n"])
def test_a_row_without_a_coordinate_is_dropped(tmp_path, gap, header):
    (tmp_path / "a.csv").write_text(f"{header}{gap}\n1.5,2.5,3.5\n{gap}\n7.5,8.5,9.5\n")
    with pytest.warns(InputWarning, match="2 of its 4 rows"):
        assert read_cloud(tmp_path / "a.csv").points.tolist() == [[1.5, 2.5, 3.5], [7.5, 8.5, 9.5]]


def test_padded_titles_and_totals_are_not_points(tmp_path):
    (tmp_path / "a.csv").write_text("Job,12,2026,,\nName,X,Y,Z,Code\nP1,,2,3,nail\nP2,1,2,3,bolt\nTotal,1,4,6,\n")
    with pytest.warns(InputWarning) as told:
        assert read_cloud(tmp_path / "a.csv").points.tolist() == [[1, 2, 3]]
    assert ["from line 5" in str(told[0].message), "1 of its 2 rows" in str(told[1].message)] == [True, True]


def test_a_row_that_is_cut_short_is_still_refused(tmp_path):
    (tmp_path / "a.csv").write_text("X,Y,Z\n1,2,3\n4,5")
    with pytest.raises(InputError, match="line 3: expected 3 values, found 2"):
        read_cloud(tmp_path / "a.csv")


@pytest.mark.parametrize("block_characters", [16, 1 << 21])
def test_a_quoted_note_may_span_lines(tmp_path, monkeypatch, block_characters):
    monkeypatch.setattr("dualreg_cy.io.text.lines.BLOCK_CHARACTERS", block_characters)
    monkeypatch.setattr("dualreg_cy.io.text.table.SNIFF_LINES", 2)
    notes = ["", '"nail,\nin ""kerb""\nedge"', '6" pipe', '"stray', "x", 'end"']
    (tmp_path / "a.csv").write_text("X,Y,Z,Note\n" + "".join(f"{i},2,3,{note}\n" for i, note in enumerate(notes)))
    las = laspy.read(export(tmp_path / "a.csv", tmp_path / "a.las"))
    assert list(las.x) == [0, 1, 2, 3, 4, 5]
    assert [bytes(note).rstrip(b"\0") for note in las.Note[1:3]] == [b'nail,\nin "kerb"\nedge', b'6" pipe']


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("X [mm],Y [mm],Z [mm]", (0.001, 0.001)),
        ("x_cm,y_cm,z_cm", (0.01, 0.01)),
        ("Easting (US survey feet),Northing (ftUS),Elevation (m)", (US_FOOT, 1)),
        ("E (ift),N (ift),H (ift)", (0.3048, 0.3048)),
        ("X,Y,Z\nmm,mm,mm", (0.001, 0.001)),
        ("X,Y,Z", None),
        ("X (in),Y (in),Z (inches)", (0.0254, 0.0254)),
        ("E [km],N [km],Height in m", (1000, 1)),
        ("x [µm],y [µm],z [um]", (1e-6, 1e-6)),
        ("Units: US Survey Feet\nE,N,H", (US_FOOT, US_FOOT)),
        ("# All coordinates are in mm", (0.001, 0.001)),
        ("Horizontal units = Intl Feet\nVertical units = Meters\nE,N,H", (0.3048, 1)),
        ("Unit 4, Foot Lane\nE,N,H", None),
    ],
)
@pytest.mark.parametrize("ending", [".las", ".ply"])
def test_a_unit_in_a_name_is_declared_and_exported(tmp_path, header, units, ending):
    source = text_file(tmp_path / "a.csv", header, SITE)
    with no_warning():
        clouds = read_cloud(source), read_cloud(export(source, tmp_path / f"a{ending}"))
    assert [(cloud.metres_per_unit, cloud.crs) for cloud in clouds] == [(units, None)] * 2


@pytest.mark.parametrize(
    ("header", "told", "units"),
    [
        ("X (ft),Y (ft),Z (ft)", {"unit": "us-ft"}, (US_FOOT, US_FOOT)),
        ("X (feet),Y (feet),Z (m)", {"unit": "ft"}, (0.3048, 1)),
        ("Units: feet\nX,Y,Z", {"unit": "us-ft"}, (US_FOOT, US_FOOT)),
        ("X,Y,Z (mm)", {"unit": "mm"}, (0.001, 0.001)),
        ("X,Y,Z (mm)", {"columns": "x (m),y (m),z (mm)"}, (1, 0.001)),
        ("X (m),Y (mm),Z", {"columns": "x_cm,y_cm,z_cm"}, (0.01, 0.01)),
    ],
)
def test_doubtful_units_are_refused_until_told(tmp_path, header, told, units):
    source = text_file(tmp_path / "a.csv", header, SITE)
    for unit in (None, "cm"):
        with pytest.raises(InputError, match="--unit"):
            read_cloud(source, unit=unit)
    with no_warning():
        assert read_cloud(source, **told).metres_per_unit == units


def test_a_table_can_keep_numbers_as_names(tmp_path):
    (tmp_path / "list.txt").write_text("Job 12\n007;10,5;20,5;3,5;nail\n008;11,5;21,5;4,5\n")
    table = Table(tmp_path / "list.txt")
    assert (table.header, table.width, table.text_columns) == (None, 5, {4})
    (block,) = table.blocks(["name", "x", "y", "z", "code"], {0, 4})
    assert ([bytes(name).rstrip(b"\0") for name in block["name"]], list(block["z"])) == ([b"007", b"008"], [3.5, 4.5])


def test_rows_without_returns_are_not_point_names(tmp_path):
    with pytest.raises(InputError, match="no points with finite coordinates"):
        read_cloud(text_file(tmp_path / "a.xyz", "", np.full((50, 3), np.nan)))
    with pytest.warns(InputWarning, match="no finite position"):
        cloud = read_cloud(text_file(tmp_path / "b.xyz", "", np.vstack([np.full((30_000, 3), np.nan), SITE])))
    assert np.array_equal(cloud.points, SITE)
